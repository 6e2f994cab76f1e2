"""The longest that a client waits while the server does something large."""

import contextlib
import random
import socket
import time

from .client import Client, encode, key, wait_for
from .probe import Waits, waits_during
from .report import Figure, Figures
from .server import Contestant

STALL_LIMIT_MS = 10
SLOW_REPLICA_BYTES_A_SECOND = 4_000_000


def one_write() -> list[bytes]:
    return [encode("SET", "probe", 1)]


def stall(during: str, waits: Waits) -> Figures:
    return {
        Figure(f"Worst wait {during}, ms"): waits.worst_ms,
        Figure(f"Worst wait {during}, less pauses, ms", limit=STALL_LIMIT_MS): waits.worst_without_pauses_ms,
    }


def growth(contestant: Contestant) -> Figures:
    """One client adds keys 200 at a time, so that the probe never queues behind much."""
    keys = contestant.sized(20_000_000)
    with contestant.running() as server:

        def grow() -> None:
            commands = b"*3\r\n$3\r\nSET\r\n$16\r\nkey:%012d\r\n$8\r\n12345678\r\n" * 200
            for start in range(0, keys, 200):
                server.call.exchange(commands % tuple(range(start, start + 200)), 200)

        return stall(f"while growing to {keys:,} keys", waits_during(server.port, one_write, grow))


def expiry(contestant: Contestant) -> Figures:
    keys = contestant.sized(1_000_000)
    with contestant.running() as server:
        began = time.time()
        server.call.fill(keys, 32)
        # Setting the times should take about as long as filling did.
        deadline = time.time() + 3 * (time.time() - began) + 1
        server.call.pipe(encode("PEXPIREAT", key(index), int(deadline * 1e3)) for index in range(keys))
        if time.time() > deadline:
            raise RuntimeError("the keys began to expire before all had their time")
        time.sleep(max(0, deadline - time.time() - 0.1))
        waits = waits_during(server.port, one_write, lambda: wait_for("all expire", lambda: server.call("DBSIZE") == 1))
        gone = {Figure("Seconds until they are all deleted"): time.time() - deadline}
        return stall(f"while {keys:,} keys expire", waits) | gone


def sync_slowly(port: int, seconds: float) -> None:
    """Asks for a full sync as a replica would, and reads it at a crawl."""
    replica = Client(port)
    replica.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
    replica("REPLCONF", "capa", "eof", "capa", "psync2")
    replica.socket.sendall(encode("PSYNC", "?", -1))
    received = replica.socket.recv(1 << 16)
    if not received.lstrip().startswith(b"+FULLRESYNC") and received.strip():
        raise RuntimeError(f"PSYNC was answered with {received[:100]!r}")
    replica.socket.settimeout(0.1)
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        with contextlib.suppress(TimeoutError):
            time.sleep(len(replica.socket.recv(1 << 16)) / SLOW_REPLICA_BYTES_A_SECOND)


def big_hash(contestant: Contestant) -> Figures:
    fields, rng = contestant.sized(1_000_000), random.Random(5)

    def write(index: int) -> bytes:
        return encode("HSET", "big", key(index), rng.randbytes(32))

    with contestant.running() as server:
        server.call.pipe(map(write, range(fields)))
        # Long enough for four fifths of the snapshot.
        seconds = fields * 40 / SLOW_REPLICA_BYTES_A_SECOND
        syncing = waits_during(
            server.port,
            lambda: [write(rng.randrange(fields)) for _ in range(10)],
            lambda: sync_slowly(server.port, seconds),
        )
        wait_for("the sync is over", lambda: server.call.info("replication")["connected_slaves"] == "0")

        def delete() -> None:
            server.call("DEL", "big")
            time.sleep(1)

        deleting = waits_during(server.port, one_write, delete)
        return stall("on a large hash in a slow sync", syncing) | stall("while that hash is deleted", deleting)
