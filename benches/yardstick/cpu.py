"""CPU time per operation. Unlike throughput, it does not depend on how many cores the load and the replicas leave."""

import contextlib
import random
import statistics
import subprocess
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial

from .client import encode, key, wait_for
from .report import Figure, Figures, Rounds
from .server import Contestant, Server, load

ROUNDS = 5
KEY = "key:__rand_int__"
VALUE = "x" * 100
SUBSCRIBERS = 20
RATE_LIMIT = """
local used = redis.call('INCR', KEYS[1])
if used == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
if used > tonumber(ARGV[2]) then return 0 end
return 1
"""


def measure(
    work: Callable[[], int], primary: Server, replicas: Sequence[Server] = ()
) -> Generator[None, None, list[float]]:
    """Microseconds per operation, as medians: on the wall clock, then of each server's CPU."""
    servers, samples = (primary, *replicas), []
    for _ in range(ROUNDS):
        yield
        before = [time.monotonic(), *(server.cpu_seconds() for server in servers)]
        operations = work()
        for replica in replicas:
            replica.catch_up(primary)
        ended = time.monotonic()
        primary.finish_rewrite()
        after = [ended, *(server.cpu_seconds() for server in servers)]
        samples.append([(end - start) / operations * 1e6 for start, end in zip(before, after, strict=True)])
    return [statistics.median(column) for column in zip(*samples, strict=True)]


def strings(contestant: Contestant) -> Rounds:
    """SET and GET on a primary with two replicas."""
    figures: Figures = {}
    keys = contestant.sized(2_000_000)
    with contestant.running() as primary, contestant.running() as first, contestant.running() as second:
        primary.call.fill(keys, 100)
        first.follow(primary)
        second.follow(primary)
        for depth, count, target in ((32, 800_000, 0.5), (1, 80_000, 1.05)):
            for command in (("SET", KEY, VALUE), ("GET", KEY)):
                work = partial(load, primary.port, contestant.sized(count), depth, keys, *command)
                wall, spent, replica_spent, _ = yield from measure(work, primary, (first, second))
                name = f"{command[0]}, depth {depth}"
                figures[Figure(f"{name}: primary CPU, µs", ratio=target)] = spent
                if command[0] == "SET":
                    figures[Figure(f"{name}: replica CPU, µs", ratio=0.4 if depth > 1 else None)] = replica_spent
                figures[Figure(f"{name}: thousands a second", higher_is_better=True)] = 1e3 / wall
    return figures


@contextlib.contextmanager
def subscribers(server: Server, channel: str) -> Iterator[None]:
    command = ["redis-cli", "-h", "127.0.0.1", "-p", str(server.port), "SUBSCRIBE", channel]
    with contextlib.ExitStack() as stack:
        for _ in range(SUBSCRIBERS):
            stack.callback(stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL)).kill)
        wait_for("all have subscribed", lambda: server.call("PUBSUB", "NUMSUB", channel)[1] == SUBSCRIBERS)
        yield
        if server.call("PUBSUB", "NUMSUB", channel)[1] != SUBSCRIBERS:
            raise RuntimeError("a subscriber fell behind and was dropped, which made publishing cheaper")


def commands(contestant: Contestant) -> Rounds:
    """The other everyday commands, 32 to a pipeline, on a lone server."""
    figures: Figures = {}
    count, rng = contestant.sized(250_000), random.Random(1)
    few, member = contestant.sized(20_000), "member:__rand_int__"
    with contestant.running() as server:

        def run(name: str, count: int, keys: int, *command: object) -> Iterator[None]:
            _, spent = yield from measure(partial(load, server.port, count, 32, keys, *command), server)
            figures[Figure(f"{name}: CPU, µs", ratio=1)] = spent

        def clear() -> None:
            server.call("FLUSHALL", "SYNC")

        yield from run("LPUSH", count, 1, "LPUSH", "list", "x" * 16)
        yield from run("LPOP", count, 1, "LPOP", "list")
        yield from run("HSET, one large hash", count, count, "HSET", "hash", member, "x" * 16)
        yield from run("SADD, one large set", count, count, "SADD", "set", member)
        yield from run("ZADD, one large set", count, count, "ZADD", "board", "__rand_int__", member)
        next_ten = ("__rand_int__", "+inf", "BYSCORE", "LIMIT", 0, 10)
        yield from run("ZRANGE, 10 by score", count // 2, count, "ZRANGE", "board", *next_ten)
        yield from run("ZRANGE, top 100 with scores", count // 10, 1, "ZRANGE", "board", 0, 99, "REV", "WITHSCORES")
        yield from run("XADD", count, 1, "XADD", "stream", "*", "field", "x" * 16)
        clear()
        fields = [word for field in range(8) for word in (f"field{field}", "y" * 16)]
        server.call.pipe(encode("HSET", key(index), *fields) for index in range(count // 4))
        yield from run("HSET, hashes of 8 fields", count, count // 4, "HSET", KEY, "field5", "x" * 16)
        yield from run("HGETALL, hashes of 8 fields", count, count // 4, "HGETALL", KEY)
        clear()
        server.call.fill(count, 100)
        yield from run("MGET of 10", count // 4, count, "MGET", *[KEY] * 10)
        clear()
        script = server.call("SCRIPT", "LOAD", RATE_LIMIT).decode()
        yield from run("Rate-limit script", count // 2, few, "EVALSHA", script, 1, KEY, 600_000, 10)
        clear()
        server.call.fill(few, 16384)
        yield from run("SET of 16 KB", count // 10, few, "SET", KEY, rng.randbytes(8192).hex())
        yield from run("GET of 16 KB", count // 10, few, "GET", KEY)
        with subscribers(server, "news"):
            yield from run(f"PUBLISH to {SUBSCRIBERS}", count // 20, 1, "PUBLISH", "news", VALUE)
    return figures


def disk_log(contestant: Contestant) -> Rounds:
    """SET with the disk log on. Waiting for the disk takes no CPU, so throughput is judged too."""
    figures: Figures = {}
    keys = contestant.sized(500_000)
    for policy in ("everysec", "always"):
        with contestant.running("--appendonly", "yes", "--appendfsync", policy) as server:
            for depth, count in ((32, 400_000), (1, 30_000)):
                work = partial(load, server.port, contestant.sized(count), depth, keys, "SET", KEY, VALUE)
                wall, spent = yield from measure(work, server)
                name = f"SET, appendfsync {policy}, depth {depth}"
                figures[Figure(f"{name}: CPU, µs")] = spent
                figures[Figure(f"{name}: thousands a second", higher_is_better=True, ratio=1)] = 1e3 / wall
    return figures
