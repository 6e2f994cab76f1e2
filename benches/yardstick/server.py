"""Server processes, and what they cost."""

import contextlib
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from .client import PATIENCE_SECONDS, Client, wait_for


class Server:
    def __init__(self, command: list[str], folder: str, *flags: object) -> None:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port: int = probe.getsockname()[1]
        place = ("--port", self.port, "--bind", "127.0.0.1", "--dir", folder)
        settings = ("--save", "", "--repl-diskless-sync-delay", 0, "--repl-backlog-size", "64mb")
        self.argv = command + [str(word) for word in (*place, *settings, *flags)]
        self.log = Path(folder, "server.log")
        self.spawn()

    def spawn(self) -> None:
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(self.argv, stdout=log, stderr=log)

    def connect(self) -> None:
        wait_for("the server answers", lambda: self.process.poll() is not None or Client(self.port)("PING"))
        if self.process.poll() is not None:
            raise RuntimeError(f"{self.argv[0]} ended at start-up:\n{self.log.read_text(errors='replace')}")
        self.call = Client(self.port)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def cpu_seconds(self) -> float:
        """Of all its threads, and of the children that it has forked and reaped."""
        # The number of the kernel's CPU clock for a process, as clock_getcpuclockid(3) computes it. Unlike the
        # figures in /proc, it counts nanoseconds.
        own = time.clock_gettime(~self.process.pid << 3 | 2)
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return own + sum(map(int, fields[13:15])) / os.sysconf("SC_CLK_TCK")

    def memory_bytes(self) -> int:
        """Resident memory of the process, plus what its forked children hold alone."""
        pid = self.process.pid
        total = int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            with contextlib.suppress(OSError), open(f"/proc/{child}/smaps_rollup") as rollup:
                total += sum(int(line.split()[1]) * 1024 for line in rollup if line.startswith("Private_"))
        return total

    def finish_rewrite(self) -> None:
        wait_for("its log is rewritten", lambda: self.call.info("persistence")["aof_rewrite_in_progress"] == "0")

    def follow(self, primary: "Server") -> None:
        self.call("REPLICAOF", "127.0.0.1", primary.port)
        self.catch_up(primary)

    def catch_up(self, primary: "Server") -> None:
        def is_level() -> bool:
            wanted = int(primary.call.info("replication")["master_repl_offset"])
            info = self.call.info("replication")
            return info.get("master_link_status") == "up" and int(info["slave_repl_offset"]) >= wanted

        wait_for("the replica has caught up", is_level)


@dataclass(frozen=True)
class Contestant:
    command: list[str]
    scale: float

    def sized(self, full_size: int) -> int:
        return max(100, int(full_size * self.scale))

    @contextlib.contextmanager
    def running(self, *flags: object) -> Iterator[Server]:
        # Not in /tmp, which is often memory, where the disk log would have nothing to wait for.
        with tempfile.TemporaryDirectory(dir=os.environ.get("TMPDIR", "/var/tmp")) as folder:
            server = Server(self.command, folder, *flags)
            try:
                server.connect()
                yield server
            finally:
                server.kill()


def load(port: int, count: int, depth: int, keys: int, *command: object) -> int:
    """Sends about `count` of a command from 50 clients, and returns how many. `__rand_int__` is below `keys`."""
    # Whole rounds, since redis-benchmark always fills its pipelines.
    count = max(1, count // (50 * depth)) * 50 * depth
    options = ("-h", "127.0.0.1", "-p", port, "-c", 50, "-P", depth, "-n", count, "-r", keys, "-q")
    argv = ["redis-benchmark", *map(str, (*options, *command))]
    result = subprocess.run(argv, capture_output=True, text=True, timeout=PATIENCE_SECONDS, check=False)
    if result.returncode != 0:
        raise RuntimeError(f"redis-benchmark failed on {command[0]}: {result.stderr}")
    return count
