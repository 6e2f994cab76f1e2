#!/usr/bin/env python3
"""Prints what INCR returns, until its input ends. From a URL, redis-py never sends a command twice."""
import os
import select
import sys

import redis

host, password, authority = os.environ["HOST"], os.environ["PASSWORD"], os.environ.get("AUTHORITY")
if sys.argv[1:] != ["url"]:
    client = redis.Redis(host=host, password=password, ssl=bool(authority), ssl_ca_certs=authority)
elif authority:
    client = redis.from_url(f"rediss://:{password}@{host}", ssl_ca_certs=authority)
else:
    client = redis.from_url(f"redis://:{password}@{host}")
while not select.select([sys.stdin], [], [], 0.02)[0]:
    print(client.incr(os.environ["KEY"]), flush=True)
