"""The manifests and roll.sh, under Kubernetes' own API server and controllers.

They run in a namespace that has only its loopback. No pod runs: the test reports their readiness.
"""

import contextlib
import itertools
import json
import shutil
import subprocess

import pytest

from tests.deploy import files
from tests.hosts.network import Namespace, until

TOOLS = ("etcd", "kube-apiserver", "kube-controller-manager", "kubectl", "openssl")
MANIFESTS = files.DEPLOY / "kubernetes"
REPLICAS = 4

pytestmark = pytest.mark.skipif(not all(map(shutil.which, TOOLS)), reason=f"needs {TOOLS}")


class ControlPlane:
    def __init__(self, host):
        self._host, self._seconds = host, itertools.count()
        self._environment = ("env", f"KUBECONFIG={host.directory}/config", f"HOME={host.directory}")
        (host.directory / "tokens").write_text("test,admin,admin,system:masters\n")
        host.run("openssl", "genrsa", "-out", "accounts.key", "2048")
        server = ("--server=https://127.0.0.1:6443", "--insecure-skip-tls-verify")
        self.kubectl("config", "set-cluster", "test", *server)
        self.kubectl("config", "set-credentials", "test", "--token=test")
        self.kubectl("config", "set-context", "test", "--cluster=test", "--user=test")
        self.kubectl("config", "use-context", "test")
        local = "http://127.0.0.1:2379"
        clients = (f"--listen-client-urls={local}", f"--advertise-client-urls={local}")
        host.spawn("etcd", "etcd", *clients, "--listen-peer-urls=http://127.0.0.1:2380")
        host.spawn(
            "api",
            *(
                "kube-apiserver",
                f"--etcd-servers={local}",
                "--cert-dir=.",
                "--token-auth-file=tokens",
            ),
            *("--bind-address=127.0.0.1", "--advertise-address=127.0.0.1"),
            *("--endpoint-reconciler-type=none", "--disable-admission-plugins=ServiceAccount"),
            *("--service-account-issuer=test", "--service-account-key-file=accounts.key"),
            "--service-account-signing-key-file=accounts.key",
        )
        ready = (*host.enter, *self._environment, "kubectl", "get", "--raw", "/readyz")
        until("the API is ready", lambda: not subprocess.run(ready, capture_output=True).returncode)
        host.spawn(
            "controllers",
            *("kube-controller-manager", "--kubeconfig=config", "--leader-elect=false"),
            *("--controllers=statefulset,disruption", "--secure-port=0"),
        )

    def kubectl(self, *arguments, **options):
        return self._host.run(*self._environment, "kubectl", *arguments, **options)

    def roll(self):
        return self._host.spawn("roll", *self._environment, MANIFESTS / "roll.sh")

    def said(self):
        return self._host.read("roll.out")

    def pods(self):
        """Each pod's uid, by name."""
        found = json.loads(self.kubectl("get", "pods", "--output=json"))["items"]
        return {pod["metadata"]["name"]: pod["metadata"]["uid"] for pod in found}

    def report(self, pod, ready):
        since = f"2020-01-01T00:00:{next(self._seconds):02}Z"
        condition = {"type": "Ready", "status": str(ready), "lastTransitionTime": since}
        patch = json.dumps({"status": {"phase": "Running", "conditions": [condition]}})
        self.kubectl("patch", "pod", pod, "--subresource=status", "--patch", patch)


@pytest.fixture
def plane(tmp_path):
    with contextlib.ExitStack() as stack:
        yield ControlPlane(Namespace(stack, tmp_path / "plane"))


@pytest.mark.timeout(900)
def test_an_update_takes_no_second_pod_down(plane):
    earlier = files.manifests()["StatefulSet"]  # It had Kubernetes' own rolling update.
    del earlier["spec"]["updateStrategy"]
    plane.kubectl("apply", "--filename=-", input=json.dumps(earlier))
    plane.kubectl("apply", "--filename", MANIFESTS)
    until("all pods start at once", lambda: len(plane.pods()) == earlier["spec"]["replicas"])
    smaller = json.dumps({"spec": {"replicas": REPLICAS, "minReadySeconds": 1}})
    plane.kubectl("patch", "statefulset/now", "--patch", smaller)
    pods = until("a few are left", lambda: len(found := plane.pods()) == REPLICAS and found)
    for name in pods:
        plane.report(name, name not in ("now-0", "now-1"))

    plane.kubectl("set", "env", "statefulset/now", "NOW_TIMING=wan")
    script = plane.roll()
    until("the script waits", lambda: "wait for now-0 now-1" in plane.said())
    assert plane.pods() == pods
    plane.report("now-0", True)
    for name in ("now-1", "now-3", "now-2", "now-0"):
        until(f"it waits for the new {name}", lambda: plane.said()[-1] == f"wait for {name}")  # noqa: B023
        found = until("it is there", lambda: len(found := plane.pods()) == REPLICAS and found)
        assert dict(found.items() - pods.items()).keys() == {name}
        pods = found
        plane.report(name, True)
    until("the script ends", lambda: script.poll() is not None)
    assert (script.returncode, plane.pods()) == (0, pods)
