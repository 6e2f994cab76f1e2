"""Every program, on its client's default settings, while the primary changes. They share one store per fault."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from http.client import HTTPConnection
from typing import Any

import pytest

from programs import CLIENTS, COUNTERS, QUEUES, Program, Run, start
from store import HOST, PASSWORD, Store, eventually, free_port, running

FAULTS = {
    "kill": Store.kill,
    "freeze": Store.freeze,
    "switchover": Store.switchover,
    "switchover-without-sentinel": Store.switchover,
}


@dataclass
class Aftermath:
    store: Store
    is_planned: bool
    runs: dict[str, Run]
    exporter_port: int


def scrape(port: int) -> dict[str, float]:
    connection = HTTPConnection(HOST, port, timeout=30)
    with suppress(ConnectionRefusedError):
        connection.request("GET", "/metrics")
        samples = [line.rpartition(" ") for line in connection.getresponse().read().decode().splitlines()]
        return {name: float(value) for name, _, value in samples if not name.startswith("#")}
    return {}


@pytest.fixture(scope="module", params=FAULTS)
def after(request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Aftermath]:
    is_planned = request.param.startswith("switchover")
    # Quorum promises that a crash loses nothing; a switchover must lose nothing without it.
    # The long timeout keeps a crowded machine from causing failovers of its own.
    spec: dict[str, Any] = {"durability": "Async" if is_planned else "Quorum", "failover": {"timeout": "3s"}}
    if request.param.endswith("without-sentinel"):
        spec["sentinel"] = None
    chosen = [item.callspec.params for item in request.session.items if hasattr(item, "callspec")]
    programs = [it["program"] for it in chosen if "program" in it and it["after"] == request.param]
    with running(tmp_path_factory.mktemp(request.param), spec) as store, ExitStack() as stack:
        exporter_port = free_port()
        exporter = {
            "REDIS_ADDR": f"{HOST}:{store.port()}",
            "REDIS_PASSWORD": PASSWORD,
            "REDIS_EXPORTER_WEB_LISTEN_ADDRESS": f"{HOST}:{exporter_port}",
        }
        start((CLIENTS / "bin/redis_exporter",), exporter, store.folder / "exporter.log", stack)
        runs = {program.name: Run(program, store, stack) for program in programs}
        for run in runs.values():
            run.allow(2)
        for run in runs.values():
            run.catch_up()
            if run.program.worker:
                wait_for_jobs(store, run, run.results[:1])
        eventually("the exporter answers", lambda: scrape(exporter_port))

        store.wait("healthy")
        for run in runs.values():
            run.allow(math.inf)
        # Not a wait for anything: it lets the fault find commands under way.
        time.sleep(1)
        FAULTS[request.param](store)
        for run in runs.values():
            run.allow(3 if run.program.worker else 20)
        yield Aftermath(store, is_planned, runs, exporter_port)


def wait_for_jobs(store: Store, run: Run, numbers: list[int], spare: int = 0) -> None:
    client = store.client()

    def missing() -> list[int]:
        return sorted(set(numbers) - set(map(int, client.smembers(run.key))))

    with suppress(TimeoutError):
        eventually("the jobs are done", lambda: len(missing()) <= spare)
    assert len(missing()) <= spare, f"{run.program.name} never ran {missing()}; see {store.folder}"


@pytest.mark.parametrize("program", COUNTERS, ids=lambda program: program.name)
def test_counter(after: Aftermath, program: Program) -> None:
    run = after.runs[program.name]
    run.catch_up()
    run.finish()
    # Django puts its prefix and version before a key.
    stored = int(after.store.client().get(f":1:{run.key}" if program.name == "django" else run.key) or 0)
    extra = stored - len(run.results)
    print(f"{len(run.results)} increments, {extra} extra, longest {run.longest_step:.2f} s, errors {run.errors}")

    assert run.results == sorted(set(run.results)), "a value came twice, so an acknowledged increment was lost"
    assert stored == run.results[-1]
    if after.is_planned and after.store.spec["sentinel"] and program.name.startswith("redisson"):
        # Beside Sentinel its connections are closed, and it never sends a command twice.
        assert extra <= len(run.errors) <= 1
    elif after.is_planned:
        assert (run.errors, extra) == ([], 0)
    else:
        # The increment that was under way may have been applied with no reply.
        assert extra <= 1


@pytest.mark.parametrize("program", QUEUES, ids=lambda program: program.name)
def test_queue(after: Aftermath, program: Program) -> None:
    run = after.runs[program.name]
    run.catch_up()
    run.finish()
    print(f"{len(run.results)} jobs, longest {run.longest_step:.2f} s, errors {run.errors}")

    wait_for_jobs(after.store, run, run.results[-2:])
    # A crash can take the reply that hands a job to the worker.
    spare = 0 if after.is_planned else 1
    if program.name == "celery" and not after.is_planned:
        # The jobs that it has listed as unacknowledged are safe in the store, but may come back only after an hour.
        spare = 1 + after.store.client().hlen("unacked")
    wait_for_jobs(after.store, run, run.results, spare)
    if after.is_planned:
        assert run.errors == []


def test_redis_exporter(after: Aftermath) -> None:
    client = after.store.client()
    client.execute_command("SELECT", 7)
    client.mset({"a": 1, "b": 2, "c": 3})
    client.expire("a", 3600)
    metrics = scrape(after.exporter_port)

    assert metrics["redis_up"] == 1
    assert metrics['redis_exporter_last_scrape_error{err=""}'] == 0
    assert (metrics['redis_db_keys{db="db7"}'], metrics['redis_db_keys_expiring{db="db7"}']) == (3, 1)
    assert metrics['redis_commands_total{cmd="expire"}'] >= 1
    assert metrics["redis_connected_slaves"] == 2
    assert metrics["redis_memory_used_bytes"] > 0
    [identity] = [name for name in metrics if name.startswith("redis_instance_info")]
    assert 'role="master"' in identity
    assert f'tcp_port="{after.store.primary()["ports"]["data"]}"' in identity
