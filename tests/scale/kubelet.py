"""Stands in for the kubelets of three nodes: each pod is a real server process in a network namespace of its own.

It differs from a kubelet in this: there are no images, cgroups or volumes; mounts are plain folders, written when the
process starts; readiness is probed only until it passes; and a process that has died restarts only when told to.
"""

import base64
import contextlib
import ipaddress
import itertools
import signal
import subprocess
import threading
import time
import urllib.request
from datetime import UTC, datetime
from typing import Any

from cluster import CORE, ApiError, Cluster, in_background, ip

NODES = ("node1", "node2", "node3")
LEASES = "/apis/coordination.k8s.io/v1/namespaces/kube-node-lease/leases"
MAC = "02:00:00:00:00:01"


def now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


class Pod:
    def __init__(self, cluster: Cluster, manifest: Any, number: int) -> None:
        self.cluster, self.spec, self.metadata = cluster, manifest["spec"], manifest["metadata"]
        self.name: str = self.metadata["name"]
        self.link, self.folder = f"pod{number}", cluster.folder / "pods" / f"{self.name}.{number}"
        self.ip = str(ipaddress.ip_address("fd00:244::" if cluster.ipv6 else "10.244.0.0") + number)
        self.starts = 0
        self.process: subprocess.Popen[bytes] | None = None
        self.may_start, self.deleted = threading.Event(), threading.Event()

    def signal(self, number: signal.Signals) -> None:
        if self.process:
            self.process.send_signal(number)

    def delete(self) -> None:
        if not self.deleted.is_set():
            self.deleted.set()
            self.may_start.set()
            self.signal(signal.SIGTERM)

    def run(self) -> None:
        self.plug_in()
        exited: dict[str, Any] = {"terminated": {"exitCode": 0}}
        while not self.deleted.is_set():
            self.may_start.clear()
            process = self.process = self.start()
            running = {"running": {"startedAt": now()}}
            self.report("Running", running)
            while process.poll() is None and not self.is_ready():
                time.sleep(1)
            self.report("Running", running, ready=process.poll() is None)
            exited = {"terminated": {"exitCode": abs(process.wait())}}
            if not self.deleted.is_set():
                self.report("Running", exited)
                self.may_start.wait()
        self.report("Succeeded", exited)
        with contextlib.suppress(ApiError):
            options = {"gracePeriodSeconds": 0, "preconditions": {"uid": self.metadata["uid"]}}
            self.cluster.call("DELETE", f"{CORE}/pods/{self.name}", options)

    def plug_in(self) -> None:
        # Fixed neighbours, since the kernel learns no more than 1,024 in all namespaces together.
        host, link, at_once = self.cluster.address, self.link, "nodad" if self.cluster.ipv6 else ""
        ip(
            f"netns add {link}",
            f"link add {link} address {MAC} type veth peer name eth0 address {MAC} netns {link}",
            f"link set {link} addrgenmode none",
            f"link set {link} up",
            f"neighbor add {self.ip} lladdr {MAC} dev {link} nud permanent",
            f"route add {self.ip} dev {link}",
        )
        ip(
            "link set lo up",
            "link set eth0 addrgenmode none",
            "link set eth0 up",
            f"address add {self.ip} dev eth0 {at_once}",
            f"neighbor add {host} lladdr {MAC} dev eth0 nud permanent",
            f"route add default via {host} dev eth0 onlink",
            namespace=link,
        )

    def start(self) -> subprocess.Popen[bytes]:
        container = self.spec["containers"][0]

        def relocate(text: str) -> str:
            for mount in container["volumeMounts"]:
                text = text.replace(mount["mountPath"], str(self.folder / mount["name"]))
            return text

        def value(variable: Any) -> str:
            field = variable.get("valueFrom", {}).get("fieldRef", {}).get("fieldPath", "").removeprefix("metadata.")
            return relocate(self.metadata[field] if field else variable["value"])

        for volume in self.spec["volumes"]:
            folder = self.folder / volume["name"]
            folder.mkdir(parents=True, exist_ok=True)
            if source := volume.get("configMap"):
                for name, text in self.cluster.call("GET", f"{CORE}/configmaps/{source['name']}")["data"].items():
                    (folder / name).write_text(relocate(text))
            if source := volume.get("secret"):
                data = self.cluster.call("GET", f"{CORE}/secrets/{source['secretName']}")["data"]
                for item in source["items"]:
                    (folder / item["path"]).write_bytes(base64.b64decode(data[item["key"]]))
        environment = {variable["name"]: value(variable) for variable in container["env"]}
        argv = ["nsenter", f"--net=/run/netns/{self.link}", str(self.cluster.binary), *map(relocate, container["args"])]
        self.starts += 1
        with (self.folder / "log").open("a") as log:
            return subprocess.Popen(argv, env=environment, stdout=log, stderr=log)

    def is_ready(self) -> bool:
        host = f"[{self.ip}]" if self.cluster.ipv6 else self.ip
        direct = urllib.request.OpenerDirector()
        direct.add_handler(urllib.request.HTTPHandler())
        with contextlib.suppress(OSError), direct.open(f"http://{host}:9121/readyz", timeout=5) as response:
            return bool(response.status == 200)
        return False

    def report(self, phase: str, state: object, ready: bool = False) -> None:
        container = self.spec["containers"][0]
        server = {"name": container["name"], "image": container["image"], "imageID": "", "state": state}
        server |= {"ready": ready, "restartCount": self.starts - 1, "containerID": f"test://{self.link}.{self.starts}"}
        truths = {"PodScheduled": True, "Initialized": True, "ContainersReady": ready, "Ready": ready}
        conditions = [{"type": kind, "status": str(it), "lastTransitionTime": now()} for kind, it in truths.items()]
        status = {"phase": phase, "podIP": self.ip, "conditions": conditions, "containerStatuses": [server]}
        self.cluster.call("PATCH", f"{CORE}/pods/{self.name}/status", {"status": status})


class Kubelet:
    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.pods: dict[str, Pod] = {}
        room = {"pods": "1000", "cpu": "1000", "memory": "1000Gi"}
        for node in NODES:
            ready = {"type": "Ready", "status": "True", "lastHeartbeatTime": now()}
            metadata = {"name": node, "labels": {"kubernetes.io/hostname": node}}
            status = {"capacity": room, "conditions": [ready]}
            cluster.call("POST", "/api/v1/nodes", {"metadata": metadata, "status": status})
            cluster.call("POST", LEASES, {"metadata": {"name": node}})
        in_background(self.keep_nodes_alive)
        in_background(self.run_pods)

    def keep_nodes_alive(self) -> None:
        while True:
            for node in NODES:
                self.cluster.call("PATCH", f"{LEASES}/{node}", {"spec": {"renewTime": now()}})
            time.sleep(10)

    def run_pods(self) -> None:
        numbers = itertools.count(1)
        for _, manifest in self.cluster.watch(f"{CORE}/pods"):
            name, uid = manifest["metadata"]["name"], manifest["metadata"]["uid"]
            if "nodeName" not in manifest["spec"]:
                continue
            if name not in self.pods or self.pods[name].metadata["uid"] != uid:
                self.pods[name] = Pod(self.cluster, manifest, next(numbers))
                in_background(self.pods[name].run)
            if "deletionTimestamp" in manifest["metadata"]:
                self.pods[name].delete()
