"""A store under `replistore local`, and the ways to take its primary away."""

import json
import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from redis import Redis

HOST = "127.0.0.1"
PASSWORD = "correct-horse"
MASTER_NAME = "mymaster"
# Only a failing test waits this long.
PATIENCE = 90

T = TypeVar("T")


def eventually(what: str, probe: Callable[[], T | None]) -> T:
    deadline = time.monotonic() + PATIENCE
    while not (found := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {PATIENCE} s until {what}")
        time.sleep(0.02)
    return found


def free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        return int(listener.getsockname()[1])


class Store:
    def __init__(self, folder: Path, spec: dict[str, Any]) -> None:
        self.folder = folder
        self.spec = {"sentinel": {"masterName": MASTER_NAME}} | spec
        self.annotations: dict[str, str] = {}

    def apply(self) -> None:
        metadata = {"name": "db", "annotations": self.annotations}
        kind = {"apiVersion": "replistore.io/v1alpha1", "kind": "ReplicatedStore"}
        draft = self.folder / "draft"
        draft.write_text(json.dumps(kind | {"metadata": metadata, "spec": self.spec}))
        draft.rename(self.folder / "store.yaml")

    def status(self) -> dict[str, Any]:
        path = self.folder / "store/status.json"
        return dict(json.loads(path.read_text())) if path.exists() else {}

    def wait(self, state: str, after_epoch: int = 0) -> dict[str, Any]:
        def probe() -> dict[str, Any] | None:
            status = self.status()
            return status if status.get(state) and status["epoch"] > after_epoch else None

        return eventually(f"the store in {self.folder} is {state} after epoch {after_epoch}", probe)

    def port(self, name: str = "address") -> int:
        return int(self.status()[name].rpartition(":")[2])

    def primary(self) -> dict[str, Any]:
        status = self.wait("writable")
        return next(dict(member) for member in status["members"] if member["name"] == status["primary"])

    def client(self) -> Redis:
        return Redis(HOST, self.port(), password=PASSWORD, decode_responses=True)

    def kill(self) -> None:
        epoch = self.status()["epoch"]
        os.kill(self.primary()["pid"], signal.SIGKILL)
        self.wait("healthy", epoch)

    def freeze(self) -> None:
        """The old primary wakes up once it has been replaced, with its clients still connected."""
        epoch, pid = self.status()["epoch"], self.primary()["pid"]
        os.kill(pid, signal.SIGSTOP)
        try:
            self.wait("writable", epoch)
        finally:
            os.kill(pid, signal.SIGCONT)
        self.wait("healthy", epoch)

    def switchover(self) -> None:
        epoch = self.status()["epoch"]
        self.annotations["replistore.io/switchover"] = str(epoch)
        self.apply()
        self.wait("healthy", epoch)


@contextmanager
def running(folder: Path, spec: dict[str, Any]) -> Iterator[Store]:
    store = Store(folder, spec)
    store.apply()
    command = [os.environ["REPLISTORE"], "local", "store.yaml", "--dir=store", "--port=0", "--sentinel-port=0"]
    environment = os.environ | {"REPLISTORE_PASSWORD": PASSWORD}
    with (
        (folder / "local.log").open("w") as log,
        subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log) as process,
    ):
        try:
            store.wait("healthy")
            yield store
        finally:
            # Asked twice, it kills its members.
            process.send_signal(signal.SIGINT)
            process.terminate()
