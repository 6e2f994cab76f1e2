"""A client in a process of its own, which keeps sending and notes how long it waits for replies.

The host of a virtual machine can stop it for a tenth of a second. A second process, which only sleeps and never talks
to the server, notes such pauses, so that they can be told from the server's own stalls.
"""

import contextlib
import gc
import multiprocessing
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from multiprocessing.connection import Connection

from .client import Client

PERIOD_SECONDS = 0.002
# Oversleeping by less than this could be the scheduler's answer to a busy server, and is not excused.
PAUSE_SECONDS = 0.008

Spans = list[tuple[float, float]]


@dataclass(frozen=True)
class Waits:
    worst_ms: float
    worst_without_pauses_ms: float


def send_until_told(port: int, batch: Callable[[], list[bytes]], parent: "Connection[Spans, Spans]") -> None:
    client, waits, due = Client(port), [], time.monotonic()
    client("PING")
    parent.send([])
    while True:
        commands = batch()
        began = time.monotonic()
        client.pipe(commands)
        waits.append((began, time.monotonic()))
        due += PERIOD_SECONDS
        if parent.poll(max(0, due - time.monotonic())):
            break
    parent.send(waits)


def sleep_until_told(parent: "Connection[Spans, Spans]") -> None:
    pauses, is_told, woke = [], False, time.monotonic()
    parent.send([])
    while not is_told:
        is_told = parent.poll(PERIOD_SECONDS)
        due, woke = woke + PERIOD_SECONDS, time.monotonic()
        if woke - due > PAUSE_SECONDS:
            pauses.append((due, woke))
    parent.send(pauses)


@contextlib.contextmanager
def watching(watch: Callable[["Connection[Spans, Spans]"], None]) -> Iterator[Spans]:
    """Runs `watch` in a child. The list is filled when the block ends."""

    def child() -> None:
        gc.disable()
        watch(theirs)

    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    try:
        theirs.close()
        spans: Spans = ours.recv()
        yield spans
        ours.send([])
        spans.extend(ours.recv())
    finally:
        process.kill()
        process.join()


def waits_during(port: int, batch: Callable[[], list[bytes]], work: Callable[[], object]) -> Waits:
    """Sends a `batch` every 2 ms while `work` runs."""
    with watching(sleep_until_told) as pauses, watching(lambda parent: send_until_told(port, batch, parent)) as waits:
        work()

    def paused(start: float, end: float) -> float:
        return sum(max(0, min(end, until) - max(start, since)) for since, until in pauses)

    return Waits(
        max(end - start for start, end in waits) * 1e3,
        max(end - start - paused(start, end) for start, end in waits) * 1e3,
    )
