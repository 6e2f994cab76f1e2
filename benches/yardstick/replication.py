"""Bringing a replica up to date."""

import random
import time

from .client import key, set_command, wait_for
from .probe import waits_during
from .report import Figure, Figures
from .server import Contestant

MEMORY_PERIOD_SECONDS = 0.2


def full_sync(contestant: Contestant) -> Figures:
    """A full sync while a client overwrites 50,000 random keys a second."""
    keys, rng = contestant.sized(4_000_000), random.Random(3)
    with contestant.running() as primary, contestant.running("--repl-diskless-load", "swapdb") as replica:
        primary.call.fill(keys, 100)
        memory = [primary.memory_bytes()]
        times: list[float] = []

        def is_linked() -> bool:
            if time.monotonic() > times[0] + len(memory) * MEMORY_PERIOD_SECONDS:
                memory.append(primary.memory_bytes())
            return replica.call.info("replication")["master_link_status"] == "up"

        def synchronise() -> None:
            times.append(time.monotonic())
            replica.call("REPLICAOF", "127.0.0.1", primary.port)
            wait_for("the replica is linked", is_linked)
            times.append(time.monotonic())

        def writes() -> list[bytes]:
            return [set_command(rng.randrange(keys), rng.randbytes(100)) for _ in range(100)]

        waits = waits_during(primary.port, writes, synchronise)
        memory.append(primary.memory_bytes())
        replica.catch_up(primary)
        for name in map(key, rng.sample(range(keys), min(keys, 2000))):
            if replica.call("GET", name) != primary.call("GET", name):
                raise RuntimeError(f"the replica differs at {name!r}")
        return {
            Figure("Full sync under writes: seconds", ratio=0.5): times[1] - times[0],
            Figure("Full sync: worst write stall, ms", ratio=0.5): waits.worst_ms,
            Figure("Full sync: worst write stall, less pauses, ms"): waits.worst_without_pauses_ms,
            Figure("Full sync: extra memory on the primary, %", limit=10): (max(memory) / memory[0] - 1) * 100,
        }


def restart(contestant: Contestant) -> Figures:
    """A persistent replica is killed, misses 1,000 writes and starts again."""
    with contestant.running() as primary:
        primary.call.fill(contestant.sized(2_000_000), 100)
        with contestant.running("--appendonly", "yes", "--replicaof", "127.0.0.1", primary.port) as replica:
            replica.catch_up(primary)
            replica.finish_rewrite()
            time.sleep(2)
            replica.kill()
            primary.call.fill(1000, 100)
            full_syncs, began = int(primary.call.info("stats")["sync_full"]), time.monotonic()
            replica.spawn()
            replica.connect()
            replica.catch_up(primary)
            took = time.monotonic() - began
            return {
                Figure("Killed replica: seconds to catch up", ratio=0.33): took,
                Figure("Killed replica: full syncs", limit=0): int(primary.call.info("stats")["sync_full"])
                - full_syncs,
            }
