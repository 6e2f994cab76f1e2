"""A client in a process of its own, which keeps sending and notes the longest wait for a reply."""

import gc
import multiprocessing
import time
from collections.abc import Callable
from multiprocessing.connection import Connection

from .client import Client

PERIOD_SECONDS = 0.002


def send_until_told(port: int, batch: Callable[[], list[bytes]], parent: "Connection[float, float]") -> None:
    gc.disable()
    client, worst, due = Client(port), 0.0, time.monotonic()
    client("PING")
    parent.send(0)
    while True:
        commands = batch()
        began = time.monotonic()
        client.pipe(commands)
        worst = max(worst, time.monotonic() - began)
        due += PERIOD_SECONDS
        if parent.poll(max(0, due - time.monotonic())):
            break
    parent.send(worst)


def worst_wait_ms(port: int, batch: Callable[[], list[bytes]], work: Callable[[], object]) -> float:
    """Sends a `batch` every 2 ms while `work` runs."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=send_until_told, args=(port, batch, theirs))
    process.start()
    try:
        theirs.close()
        ours.recv()
        work()
        ours.send(0)
        return float(ours.recv()) * 1e3
    finally:
        process.kill()
        process.join()
