"""A small RESP2 client, and ways to load data through it."""

import contextlib
import itertools
import random
import socket
import time
from collections.abc import Callable, Iterable
from typing import Any

PATIENCE_SECONDS = 600


class ReplyError(Exception):
    pass


def encode(*args: object) -> bytes:
    parts = [arg if isinstance(arg, bytes) else str(arg).encode() for arg in args]
    return b"*%d\r\n" % len(parts) + b"".join(b"$%d\r\n%s\r\n" % (len(part), part) for part in parts)


def key(index: int) -> bytes:
    """The name that redis-benchmark gives to `key:__rand_int__`."""
    return b"key:%012d" % index


def set_command(index: int, value: bytes) -> bytes:
    return b"*3\r\n$3\r\nSET\r\n$16\r\nkey:%012d\r\n$%d\r\n%s\r\n" % (index, len(value), value)


class Client:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=PATIENCE_SECONDS)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.file = self.socket.makefile("rb")

    def read(self) -> Any:
        line = self.file.readline()
        if not line:
            raise ConnectionError("the server closed the connection")
        kind, rest = line[:1], line[1:-2]
        if kind == b"-":
            raise ReplyError(rest.decode())
        if kind == b":":
            return int(rest)
        if kind == b"$":
            return None if int(rest) < 0 else self.file.read(int(rest) + 2)[:-2]
        if kind == b"*":
            return [self.read() for _ in range(int(rest))]
        return rest

    def __call__(self, *args: object) -> Any:
        self.socket.sendall(encode(*args))
        return self.read()

    def info(self, section: str) -> dict[str, str]:
        lines = self("INFO", section).decode().splitlines()
        return dict(line.split(":", 1) for line in lines if ":" in line)

    def pipe(self, commands: Iterable[bytes]) -> None:
        """Each reply must be one line."""
        remaining = iter(commands)
        while batch := list(itertools.islice(remaining, 2000)):
            self.exchange(b"".join(batch), len(batch))

    def exchange(self, commands: bytes, count: int) -> None:
        """Sends `count` commands whose replies are one line each."""
        self.socket.sendall(commands)
        replies = b"\n"
        while count > 0:
            if not (more := self.socket.recv(1 << 16)):
                raise ConnectionError("the server closed the connection")
            replies, count = replies + more, count - more.count(b"\n")
        if (error := replies.find(b"\n-")) >= 0:
            raise ReplyError(replies[error + 2 :].splitlines()[0].decode())

    def fill(self, keys: int, size: int) -> None:
        """Values are random, so that no server gains by compressing them."""
        rng = random.Random(1)
        self.pipe(set_command(index, rng.randbytes(size)) for index in range(keys))


def wait_for(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError, ReplyError):
            if condition():
                return
        time.sleep(0.01)
    raise TimeoutError(f"gave up waiting until {what}")
