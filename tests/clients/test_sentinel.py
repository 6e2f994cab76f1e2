"""Sentinel discovery itself, on every member."""

import os
import socket
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest
from redis import AuthenticationError, Redis, ResponseError, Sentinel

from programs import start
from store import HOST, MASTER_NAME, PASSWORD, PATIENCE, Store, eventually, free_port, running

BAD_REQUESTS = {
    "long-line": b"x" * 8193,
    "long-word": b"*1\r\n$9000\r\n",
    "many-words": b"*9999\r\n" + b"$1\r\nx\r\n" * 1170,
    "malformed": b"*x\r\n",
}


@pytest.fixture(scope="module")
def store(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Store]:
    with running(tmp_path_factory.mktemp("sentinel"), {}) as store:
        yield store


def ports(store: Store, kind: str, state: str | None = None) -> list[int]:
    return sorted(member["ports"][kind] for member in store.status()["members"] if state in (None, member["state"]))


def wait_until_all_agree(store: Store) -> None:
    def agrees(port: int) -> bool:
        sentinel = Sentinel([(HOST, port)], min_other_sentinels=2)
        replicas = sorted(int(port) for _, port in sentinel.discover_slaves(MASTER_NAME))
        master = sentinel.discover_master(MASTER_NAME)
        return (master, replicas) == ((HOST, store.primary()["ports"]["primary"]), ports(store, "data", "Replica"))

    eventually("every member names the same roles", lambda: all(map(agrees, ports(store, "sentinel"))))


@pytest.mark.parametrize("protocol", [2, 3])
def test_a_failover_is_published(store: Store, protocol: int) -> None:
    wait_until_all_agree(store)
    old = store.primary()["ports"]["primary"]
    listeners = [Redis(HOST, port, protocol=protocol).pubsub() for port in ports(store, "sentinel", "Replica")]
    for listener in listeners:
        listener.subscribe("+switch-master")
        assert (listener.get_message(timeout=PATIENCE) or {})["type"] == "subscribe"

    store.freeze()
    new = store.primary()["ports"]["primary"]
    heard = [(listener.get_message(timeout=PATIENCE) or {})["data"].decode() for listener in listeners]
    assert heard == [f"{MASTER_NAME} {HOST} {old} {HOST} {new}"] * 2
    wait_until_all_agree(store)


def test_an_outdated_answer_still_leads_to_the_primary(store: Store) -> None:
    host, port = Sentinel([(HOST, store.port("sentinel"))]).discover_master(MASTER_NAME)
    store.switchover()
    assert port != store.primary()["ports"]["primary"]
    assert Redis(host, port, password=PASSWORD).set("late", "yes")
    assert store.client().get("late") == "yes"


def test_replicas_serve_reads(store: Store) -> None:
    wait_until_all_agree(store)
    sentinel = Sentinel([(HOST, store.port("sentinel"))])
    sentinel.master_for(MASTER_NAME, password=PASSWORD).set("read", "me")
    replica = sentinel.slave_for(MASTER_NAME, password=PASSWORD)
    eventually("a replica has the write", lambda: replica.get("read") == b"me")
    assert replica.info("replication")["role"] == "slave"


def test_it_changes_nothing(store: Store) -> None:
    sentinel, epoch = Redis(HOST, store.port("sentinel"), password=PASSWORD), store.status()["epoch"]
    for subcommand in ("FAILOVER", "REMOVE", "RESET"):
        with pytest.raises(ResponseError, match="operator is in charge"):
            sentinel.execute_command("SENTINEL", subcommand, MASTER_NAME)
    for command in (("SET", "a", "b"), ("PUBLISH", "+switch-master", "x"), ("SHUTDOWN",)):
        with pytest.raises(ResponseError, match="discovery only"):
            sentinel.execute_command(*command)
    assert store.status()["epoch"] == epoch


@pytest.mark.parametrize("kind", BAD_REQUESTS)
def test_a_bad_request_gets_an_error_and_ends_the_connection(store: Store, kind: str) -> None:
    with socket.create_connection((HOST, ports(store, "sentinel")[0]), PATIENCE) as connection:
        connection.sendall(BAD_REQUESTS[kind])
        assert connection.makefile("rb").read().startswith(b"-ERR Protocol error")


def test_an_edit_turns_it_on_with_a_password(tmp_path: Path) -> None:
    with running(tmp_path, {"sentinel": None}) as store:
        assert store.status()["sentinel"] is None
        store.spec["sentinel"] = {"requirePassword": True}
        store.apply()
        store.wait("healthy", store.status()["epoch"])

        port = store.port("sentinel")
        for password in (None, "wrong"):
            with pytest.raises(AuthenticationError):
                Redis(HOST, port, password=password).sentinel_masters()
        sentinel = Sentinel([(HOST, port)], sentinel_kwargs={"password": PASSWORD})
        assert sentinel.discover_master("db") == (HOST, store.primary()["ports"]["primary"])


def test_a_server_with_a_certificate_answers_with_and_without_tls(tmp_path: Path) -> None:
    """`replistore local` has no TLS, so this starts one member as the operator would."""
    request = f"req -x509 -newkey rsa:2048 -nodes -subj /CN=db -addext subjectAltName=IP:{HOST} -keyout key -out crt"
    subprocess.run(["openssl", *request.split()], cwd=tmp_path, check=True, capture_output=True)
    for secret in ("operator", "replication"):
        (tmp_path / secret).write_text(secret)
    port = free_port()
    settings = {"STORE_UID": "uid", "POD_NAME": "db-0", "POD_UID": "uid-0", "SECRETS_DIR": tmp_path, "LISTEN_IP": HOST}
    settings |= {"PRIMARY_PORT": 0, "CONTROL_PORT": 0, "HTTP_PORT": 0, "SENTINEL_PORT": port, "SENTINEL_NAME": "db"}
    environment = {f"REPLISTORE_{name}": str(value) for name, value in settings.items()}
    flags = f"--bind {HOST} --port 0 --tls-port {free_port()} --tls-cert-file crt --tls-key-file key"
    command = (os.environ["REPLISTORE"], "server", *flags.split(), "--tls-auth-clients", "no")
    log = tmp_path / "server.log"
    with ExitStack() as stack:
        start(command, environment, log, stack)
        eventually("the server is ready", lambda: "Ready to accept" in log.read_text())
        for client in (Redis(HOST, port), Redis(HOST, port, ssl=True, ssl_ca_certs=str(tmp_path / "crt"))):
            assert client.role() == [b"sentinel", [b"db"]]
