"""Counts with redis-py."""

import os

from redis import Redis, Sentinel
from steps import HOST, KEY, PASSWORD, PORT, serve

if "SENTINEL_PORT" in os.environ:
    sentinel = Sentinel([(HOST, int(os.environ["SENTINEL_PORT"]))])
    client = sentinel.master_for(os.environ["MASTER_NAME"], password=PASSWORD)
else:
    client = Redis(HOST, PORT, password=PASSWORD)

serve(lambda _: client.incr(KEY))
