"""A real Kubernetes control plane and the operator, in namespaces of their own with no way out. Needs root.

The programs are the lab's, with their default settings. The operator has the rights that the chart gives it.
"""

import contextlib
import http.client
import json
import os
import secrets
import shutil
import ssl
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from harness import ROOT, wait_until

TOOLS = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "replistore/lab")
HOST_ADDRESS = {False: "10.200.0.1", True: "fd00:200::1"}
ACCOUNT = "system:serviceaccount:replistore:replistore-operator"
STORES = "/apis/replistore.io/v1alpha1/namespaces/default/replicatedstores"
CORE = "/api/v1/namespaces/default"
# `ip` lists the links, and complains if they change meanwhile.
ONE_IP_AT_A_TIME = threading.Lock()


class ApiError(Exception):
    def __init__(self, code: int, text: str) -> None:
        super().__init__(f"{code}: {text}")
        self.code = code


def isolate(binary: Path) -> None:
    """Runs this program again as the first process of new namespaces, so that all it starts ends with it."""
    if os.getpid() == 1:
        subprocess.run(["mount", "-t", "tmpfs", "tmpfs", "/run"], check=True)
        return
    subprocess.run([ROOT / "tests/lab/lab", "install"], check=True)
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    unshare = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    os.execvp("unshare", [*unshare, sys.executable, *sys.argv, "--binary", str(binary)])


def in_background(work: Callable[[], None]) -> None:
    """A failure ends the whole run, which would otherwise wait in vain."""

    def give_up(failure: threading.ExceptHookArgs) -> None:
        threading.__excepthook__(failure)
        os._exit(1)

    threading.excepthook = give_up
    threading.Thread(target=work, daemon=True).start()


def ip(*commands: str, namespace: str | None = None) -> None:
    argv = ["ip", *(["-netns", namespace] if namespace else []), "-batch", "-"]
    with ONE_IP_AT_A_TIME:
        subprocess.run(argv, input="\n".join(commands), text=True, check=True)


class Cluster:
    def __init__(self, folder: Path, binary: Path, ipv6: bool, domain: str) -> None:
        self.folder, self.binary, self.ipv6, self.domain = folder, binary, ipv6, domain
        self.address, self.token = HOST_ADDRESS[ipv6], secrets.token_hex(16)
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.local = threading.local()

        ip("link set lo up", f"address add {self.address} dev lo")
        Path("/proc/sys/net", "ipv6/conf/all/forwarding" if ipv6 else "ipv4/ip_forward").write_text("1")
        self.write_credentials()
        self.trust = ssl.create_default_context(cafile=folder / "ca.crt")
        self.start("etcd", "--data-dir etcd --unsafe-no-fsync --log-level warn")
        self.start(
            "kube-apiserver",
            f"""--etcd-servers http://127.0.0.1:2379 --advertise-address {self.address}
            --tls-cert-file api.crt --tls-private-key-file api.key --token-auth-file tokens --authorization-mode RBAC
            --service-account-issuer https://kubernetes.default.svc --service-account-key-file accounts.key
            --service-account-signing-key-file accounts.key --audit-policy-file audit.yaml --audit-log-path audit.log
            --service-cluster-ip-range {"fd00:96::/112" if ipv6 else "10.96.0.0/16"}""",
        )
        self.await_api_server()
        for program in ("kube-controller-manager", "kube-scheduler"):
            self.start(program, "--kubeconfig admin.yaml --leader-elect=false --secure-port 0")
        self.kubectl("create", "namespace", "replistore")
        self.kubectl("apply", "-f", str(ROOT / "crds"))
        documents = (ROOT / "config/operator.yaml").read_text().split("\n---\n")
        self.kubectl("apply", "-f", "-", text="\n---\n".join(it for it in documents if "\nkind: Deployment" not in it))
        self.kubectl("wait", "--for=condition=Established", "crd", "--all")
        token = self.kubectl("create", "token", "replistore-operator", "--namespace=replistore", "--duration=24h")
        self.write_kubeconfig("operator.yaml", token.strip(), "replistore")

    def write_credentials(self) -> None:
        new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
        server = "-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
        for command in (
            f"{new} -subj /CN=ca -keyout ca.key -out ca.crt -addext keyUsage=keyCertSign",
            f"{new} -subj /CN=api -CA ca.crt -CAkey ca.key -keyout api.key -out api.crt {server}",
            "genrsa -out accounts.key 2048",
        ):
            subprocess.run(["openssl", *command.split()], cwd=self.folder, capture_output=True, check=True)
        (self.folder / "tokens").write_text(f"{self.token},admin,admin,system:masters\n")
        self.write_kubeconfig("admin.yaml", self.token, "default")
        rules = [{"level": "Metadata", "users": [ACCOUNT]}, {"level": "None"}]
        policy = {"apiVersion": "audit.k8s.io/v1", "kind": "Policy", "omitStages": ["RequestReceived"], "rules": rules}
        (self.folder / "audit.yaml").write_text(json.dumps(policy))

    def write_kubeconfig(self, name: str, token: str, namespace: str) -> None:
        server = {"server": "https://127.0.0.1:6443", "certificate-authority": str(self.folder / "ca.crt")}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "test",
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test", "namespace": namespace}}],
        }
        (self.folder / name).write_text(json.dumps(config))

    def start(self, program: str, flags: str) -> None:
        self.spawn(program, [str(TOOLS / program), *flags.split()])

    def spawn(self, name: str, argv: list[str]) -> None:
        environment = {"PATH": os.environ["PATH"], "KUBECONFIG": str(self.folder / "operator.yaml")}
        with (self.folder / f"{name}.log").open("a") as log:
            self.processes[name] = subprocess.Popen(argv, cwd=self.folder, env=environment, stdout=log, stderr=log)

    def await_api_server(self) -> None:
        def is_ready() -> bool:
            with contextlib.suppress(ApiError):
                return self.call("GET", f"{CORE}/services/kubernetes") is not None
            return False

        wait_until("the API server is ready", is_ready, seconds=180, pause=0.5)

    def start_operator(self) -> int:
        """Starts it, or starts it again, with the resolv.conf and the limit on open files of a pod. Returns its PID."""
        if running := self.processes.get("operator"):
            running.terminate()
            running.wait()
        domain = self.domain
        (self.folder / "resolv.conf").write_text(f"search replistore.svc.{domain} svc.{domain} {domain}\n")
        script = 'mount --bind resolv.conf /etc/resolv.conf && ulimit -Sn 1024 && exec "$0" operator --image=replistore'
        self.spawn("operator", ["unshare", "--mount", "sh", "-c", script, str(self.binary)])
        return self.processes["operator"].pid

    def kubectl(self, *args: str, text: str = "") -> str:
        argv = [str(TOOLS / "kubectl"), "--kubeconfig=admin.yaml", "--cache-dir=kubectl", *args]
        return subprocess.check_output(argv, cwd=self.folder, input=text, text=True)

    def connect(self) -> http.client.HTTPSConnection:
        return http.client.HTTPSConnection("127.0.0.1", 6443, context=self.trust)

    def call(self, method: str, path: str, body: object = None) -> Any:
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": kind}
        # Each thread keeps a connection, which the server may have closed since.
        for is_last in (False, True):
            connection = vars(self.local).pop("connection", None) or self.connect()
            try:
                connection.request(method, path, None if body is None else json.dumps(body), headers)
                response = connection.getresponse()
                text = response.read().decode()
                break
            except OSError:
                if is_last:
                    raise
        self.local.connection = connection
        if response.status >= 300:
            raise ApiError(response.status, text)
        return json.loads(text)

    def watch(self, path: str) -> Iterator[tuple[str, Any]]:
        """Every object, and then every change. The API server may end a watch at any time, as when it falls behind."""
        version = ""
        while True:
            connection, headers = self.connect(), {"Authorization": f"Bearer {self.token}"}
            connection.request("GET", f"{path}?watch&resourceVersion={version}", None, headers)
            response = connection.getresponse()
            # It says so while it fills its cache of a new kind.
            if response.status == 429:
                time.sleep(0.5)
                continue
            for line in response:
                event = json.loads(line)
                if event.get("type", "ERROR") == "ERROR":
                    raise ApiError(response.status, line.decode())
                version = event["object"]["metadata"]["resourceVersion"]
                yield event["type"], event["object"]

    def mirror(self, path: str) -> dict[str, Any]:
        """The objects by name, kept current."""
        objects: dict[str, Any] = {}

        def follow() -> None:
            for change, it in self.watch(path):
                if change == "DELETED":
                    del objects[it["metadata"]["name"]]
                else:
                    objects[it["metadata"]["name"]] = it

        in_background(follow)
        return objects

    def operator_requests(self) -> list[tuple[str, str]]:
        """The verb and resource of each so far, by the API server's audit log."""
        entries = [json.loads(line) for line in (self.folder / "audit.log").read_text().split("\n")[:-1]]
        done = [entry for entry in entries if entry["stage"] == "ResponseComplete"]
        return [(entry["verb"], entry["objectRef"]["resource"]) for entry in done]


@contextlib.contextmanager
def running(binary: Path, ipv6: bool = False, domain: str = "cluster.local") -> Iterator[Cluster]:
    isolate(binary)
    folder = Path(tempfile.mkdtemp(prefix="replistore-cluster-", dir=os.environ.get("TMPDIR", "/var/tmp")))
    print(f"The logs are in {folder}, which is kept if the run fails.", flush=True)
    yield Cluster(folder, binary, ipv6, domain)
    shutil.rmtree(folder, ignore_errors=True)


def is_settled(store: Any) -> bool:
    status = store.get("status", {})
    reasons = {condition["reason"] for condition in status.get("conditions", [])}
    is_current = status.get("observedGeneration") == store["metadata"]["generation"]
    return is_current and reasons == {"Serving", "AcceptingWrites", "Healthy", "Applied"}
