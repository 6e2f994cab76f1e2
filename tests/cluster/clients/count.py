#!/usr/bin/env python3
"""Counts with redis-py on its default settings until its input ends, and fails unless each reply is the next number."""
import os
import select
import sys

import redis

client = redis.Redis(host=os.environ["HOST"], password=os.environ["PASSWORD"])
expected = 0
while not select.select([sys.stdin], [], [], 0.02)[0]:
    expected += 1
    if (count := client.incr("redis-py")) != expected:
        sys.exit(f"expected {expected}, got {count!r}")
