"""Writes that a replica has confirmed: Replistore's Quorum mode, and SET followed by WAIT on the peers."""

import contextlib
import json
import selectors
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Generator, Iterator
from functools import partial
from pathlib import Path

from .client import PATIENCE_SECONDS, Client, encode, set_command, wait_for
from .cpu import KEY, ROUNDS, VALUE
from .report import Figure, Rounds
from .server import Contestant, load

CONFIRMED = Figure("Confirmed SET, depth 1: thousands a second", higher_is_better=True, ratio=1)
CLIENTS = 50


@contextlib.contextmanager
def store(binary: str, durability: str) -> Iterator[int]:
    """Runs a store of three members, and gives the port of its primary."""
    with tempfile.TemporaryDirectory() as folder:
        manifest, status = Path(folder, "store.yaml"), Path(folder, "store/status.json")
        kind = {"apiVersion": "replistore.io/v1alpha1", "kind": "ReplicatedStore"}
        spec = {"replicas": 3, "durability": durability}
        manifest.write_text(json.dumps(kind | {"metadata": {"name": "bench"}, "spec": spec}))
        command = [binary, "local", str(manifest), "--port", "0", "--dir", str(status.parent)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            try:
                wait_for(
                    "the store is up", lambda: process.poll() is not None or json.loads(status.read_text())["healthy"]
                )
                if process.poll() is not None:
                    raise RuntimeError(f"{binary} local ended at start-up")
                state = json.loads(status.read_text())
                yield next(member["ports"]["data"] for member in state["members"] if member["name"] == state["primary"])
            finally:
                process.terminate()


def confirmed_rate(port: int, count: int, suffix: bytes, reply: bytes) -> float:
    """Thousands of writes a second from clients that each wait for one. redis-benchmark cannot alternate commands."""
    with selectors.DefaultSelector() as selector:
        clients = [Client(port) for _ in range(CLIENTS)]
        began, sent, done = time.monotonic(), 0, 0
        for client in clients:
            selector.register(client.socket, selectors.EVENT_READ, (client.socket, bytearray()))
            client.socket.sendall(set_command(sent, VALUE.encode()) + suffix)
            sent += 1
        while done < sent:
            ready = selector.select(PATIENCE_SECONDS)
            if not ready:
                raise TimeoutError("a write was never confirmed")
            for selected, _ in ready:
                connection, received = selected.data
                received += connection.recv(256) or b"closed"
                if not reply.startswith(received.replace(b":2", b":1")):
                    raise RuntimeError(f"a write was answered with {bytes(received)!r}")
                if len(received) == len(reply):
                    received.clear()
                    done += 1
                    if sent < count:
                        connection.sendall(set_command(sent, VALUE.encode()) + suffix)
                        sent += 1
        return done / (time.monotonic() - began) / 1e3


def pipelined_rate(port: int, count: int) -> float:
    began = time.monotonic()
    return load(port, count, 32, count, "SET", KEY, VALUE) / (time.monotonic() - began) / 1e3


def medians(*rates: Callable[[], float]) -> Generator[None, None, list[float]]:
    samples = []
    for _ in range(ROUNDS):
        yield
        samples.append([rate() for rate in rates])
    return [statistics.median(column) for column in zip(*samples, strict=True)]


def throughput(contestant: Contestant) -> Rounds:
    few, many = contestant.sized(40_000), contestant.sized(1_000_000)
    if contestant.command[1:2] != ["server"]:
        with contestant.running() as primary, contestant.running() as first, contestant.running() as second:
            first.follow(primary)
            second.follow(primary)
            wait = encode("WAIT", 1, 0)
            (single,) = yield from medians(partial(confirmed_rate, primary.port, few, wait, b"+OK\r\n:1\r\n"))
            return {CONFIRMED: single}
    with store(contestant.command[0], "Async") as unconfirming, store(contestant.command[0], "Quorum") as confirming:
        unconfirmed, pipelined, single = yield from medians(
            partial(pipelined_rate, unconfirming, many),
            partial(pipelined_rate, confirming, many),
            partial(confirmed_rate, confirming, few, b"", b"+OK\r\n"),
        )
    return {
        CONFIRMED: single,
        Figure("Quorum SET, depth 32: thousands a second", higher_is_better=True): pipelined,
        Figure("Quorum SET, depth 32: % of Async", higher_is_better=True, limit=70): pipelined / unconfirmed * 100,
    }
