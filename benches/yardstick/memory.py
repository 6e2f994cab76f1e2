"""Resident memory for data of several shapes."""

import random
import time
from collections.abc import Callable, Generator

from .client import encode, key, set_command
from .report import Figure, Figures, Rounds
from .server import Contestant


def shapes(contestant: Contestant) -> Figures:
    rng = random.Random(2)

    def text() -> str:
        return rng.randbytes(8).hex()

    def fields() -> list[str]:
        return [word for field in range(8) for word in (f"field{field}", text())]

    kinds: list[tuple[str, int, float, Callable[[int], bytes]]] = [
        ("32-byte string", 4_000_000, 0.75, lambda i: set_command(i, rng.randbytes(32))),
        ("32-byte string with a TTL", 2_000_000, 0.75, lambda i: encode("SET", key(i), rng.randbytes(32), "EX", 9999)),
        ("hash of 8 fields", 500_000, 0.9, lambda i: encode("HSET", key(i), *fields())),
        ("member of a large sorted set", 1_000_000, 0.75, lambda _: encode("ZADD", "board", rng.random(), text())),
    ]
    figures: Figures = {}
    for name, full_count, target, command in kinds:
        with contestant.running() as server:
            empty, count = server.memory_bytes(), contestant.sized(full_count)
            server.call.pipe(map(command, range(count)))
            time.sleep(1)
            figures[Figure(f"Bytes per {name}", ratio=target)] = (server.memory_bytes() - empty) / count
    return figures


def churn(contestant: Contestant) -> Rounds:
    """Nine keys in ten are deleted at random, and about as many bytes then come back in larger values."""
    keys, rng = contestant.sized(2_000_000), random.Random(3)
    with contestant.running() as server:

        def settled_megabytes() -> Generator[None, None, float]:
            # Allocators give pages back over about ten seconds.
            settled = time.monotonic() + min(15, 150 * contestant.scale)
            yield
            time.sleep(max(0, settled - time.monotonic()))
            return server.memory_bytes() / 1e6

        server.call.fill(keys, 100)
        figures = {Figure("Churn: MB when full"): server.memory_bytes() / 1e6}
        server.call.pipe(encode("DEL", key(index)) for index in rng.sample(range(keys), keys * 9 // 10))
        figures[Figure("Churn: MB after deleting 9 keys in 10")] = yield from settled_megabytes()
        server.call.pipe(set_command(keys + index, rng.randbytes(300)) for index in range(keys * 3 // 10))
        figures[Figure("Churn: MB after filling again")] = yield from settled_megabytes()
        return figures
