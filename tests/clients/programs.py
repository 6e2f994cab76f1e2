"""The programs under test, and how they are driven.

A program reads a step's number from standard input, does that step, and prints a number or `error ...`. It exits at
the end of its input, or as soon as it finds wrong data. A counter prints the value of KEY that it has just incremented.
A producer submits a job and prints the step's number, which its worker adds to the set KEY.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

from store import HOST, MASTER_NAME, PASSWORD, PATIENCE, Store, eventually

HERE = Path(__file__).parent
CLIENTS = Path(os.environ["CLIENTS"])
JAVA = f"{CLIENTS}/java/target/classes:{CLIENTS}/java/target/dependency/*"

Command = tuple[str | Path, ...]


@dataclass(frozen=True)
class Program:
    name: str
    command: Command
    worker: Command = ()
    by_sentinel: bool = False
    rest: float = 0.01


def python(*arguments: str) -> Command:
    return (sys.executable, "-m", *arguments)


def java(name: str) -> Command:
    return ("java", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-cp", JAVA, f"clients.{name}")


def both_ways(name: str, command: Command) -> list[Program]:
    program = Program(name, command)
    return [program, replace(program, name=f"{name}-sentinel", by_sentinel=True)]


BULLMQ: Command = ("node", CLIENTS / "node/bullmq.js")
SIDEKIQ = HERE / "ruby/sidekiq_jobs.rb"

COUNTERS = [
    Program("redis-py", python("count")),
    Program("redis-py-sentinel", python("count"), by_sentinel=True),
    *both_ways("go-redis", (CLIENTS / "bin/count",)),
    *both_ways("ioredis", ("node", CLIENTS / "node/count.js")),
    *both_ways("lettuce", java("Count")),
    *both_ways("redisson", java("Lock")),
    Program("django", python("django_cache")),
]
QUEUES = [
    Program("celery", python("celery_jobs"), python("celery", "-A", "celery_jobs", "worker", "-c", "1"), rest=0.1),
    Program("rq", python("rq_jobs"), python("rq_jobs", "worker"), rest=0.5),
    Program("bullmq", BULLMQ, (*BULLMQ, "worker"), rest=0.1),
    Program("sidekiq", ("ruby", SIDEKIQ), ("sidekiq", "-r", SIDEKIQ, "-c", "1"), rest=0.1),
]


def start(
    command: Command, environment: dict[str, str], log: Path, stack: ExitStack, is_driven: bool = False
) -> subprocess.Popen[str]:
    """Runs a process, with its children, until the stack closes. It yields the CPU to the store."""
    with log.open("w") as output:
        process = subprocess.Popen(
            ("nice", "-n", "2", *command),
            env=os.environ | environment,
            cwd=log.parent,
            stdin=subprocess.PIPE if is_driven else subprocess.DEVNULL,
            stdout=subprocess.PIPE if is_driven else output,
            stderr=output,
            text=True,
            bufsize=1,
            process_group=0,
        )

    def kill() -> None:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    stack.callback(kill)
    return process


class Run:
    """One program that takes steps in the background, and what it has printed."""

    def __init__(self, program: Program, store: Store, stack: ExitStack) -> None:
        self.program = program
        self.results: list[int] = []
        self.errors: list[str] = []
        self.longest_step = 0.0
        self.log = store.folder / f"{program.name}.log"
        url = f"redis://:{PASSWORD}@{HOST}:{store.port()}/0"
        environment = {"KEY": f"test:{program.name}", "STORE_PASSWORD": PASSWORD, "PYTHONPATH": str(HERE / "python")}
        environment |= {"STORE_PORT": str(store.port()), "STORE_URL": url, "REDIS_URL": url}
        if program.by_sentinel:
            environment |= {"SENTINEL_PORT": str(store.port("sentinel")), "MASTER_NAME": MASTER_NAME}
        self.key = environment["KEY"]
        if program.worker:
            start(program.worker, environment, store.folder / f"{program.name}-worker.log", stack)
        self.process = start(program.command, environment, self.log, stack, is_driven=True)
        self.stopping = False
        # It rests once it has this many results, to spare the CPU for the others.
        self.goal = 0.0
        self.driver = threading.Thread(target=self.drive, daemon=True)
        self.driver.start()

    def drive(self) -> None:
        assert self.process.stdin and self.process.stdout
        with suppress(BrokenPipeError), self.process.stdin:
            for step in count(1):
                time.sleep(self.program.rest)
                while len(self.results) >= self.goal and not self.stopping:
                    time.sleep(0.05)
                if self.stopping:
                    return
                started = time.monotonic()
                self.process.stdin.write(f"{step}\n")
                line = self.process.stdout.readline()
                if self.results:
                    self.longest_step = max(self.longest_step, time.monotonic() - started)
                if line.strip().isdigit():
                    self.results.append(int(line))
                elif line:
                    self.errors.append(line.strip())
                else:
                    return

    def allow(self, steps: float) -> None:
        self.goal = len(self.results) + steps

    def catch_up(self) -> None:
        """Waits for the allowed steps to succeed."""
        target = self.goal
        with suppress(TimeoutError):
            eventually("it has made progress", lambda: len(self.results) >= target or not self.driver.is_alive())
        assert len(self.results) >= target, f"no progress; last errors {self.errors[-3:]}\n{self.log_tail()}"

    def finish(self) -> None:
        self.stopping = True
        self.driver.join(PATIENCE)
        assert self.process.wait(PATIENCE) == 0, self.log_tail()

    def log_tail(self) -> str:
        return f"{self.log}:\n{self.log.read_text()[-3000:]}"
