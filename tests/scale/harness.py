"""What the measurements in this folder share."""

import argparse
import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT / "benches"))

from yardstick.client import Client, ReplyError, encode
from yardstick.server import Contestant, Server

__all__ = ["ROOT", "Client", "Contestant", "ReplyError", "Server", "Usage", "binary_option", "encode", "wait_until"]


@dataclass(frozen=True)
class Usage:
    cpu_seconds: float
    resident: int
    peak_resident: int
    descriptors: int
    threads: int

    @staticmethod
    def of(pid: int) -> "Usage":
        status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
        return Usage(
            # The process's CPU clock, numbered as by clock_getcpuclockid(3).
            cpu_seconds=time.clock_gettime(~pid << 3 | 2),
            resident=int(status["VmRSS"].split()[0]) << 10,
            peak_resident=int(status["VmHWM"].split()[0]) << 10,
            descriptors=len(os.listdir(f"/proc/{pid}/fd")),
            threads=int(status["Threads"]),
        )


def binary_option(parser: argparse.ArgumentParser) -> Callable[[argparse.Namespace], Path]:
    """Adds --binary, and returns what finds the binary once the arguments are parsed."""
    parser.add_argument("--binary", type=Path, help="a Replistore binary to use instead of building one for release")

    def find(args: argparse.Namespace) -> Path:
        if args.binary:
            return Path(args.binary).resolve()
        subprocess.run(["cargo", "build", "--release", "--locked"], cwd=ROOT, check=True)
        return Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve() / "release/replistore"

    return find


def wait_until(what: str, condition: Callable[[], object], seconds: float = 60, pause: float = 0.1) -> None:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError, ReplyError):
            if condition():
                return
        time.sleep(pause)
    raise TimeoutError(f"gave up waiting until {what}")
