"""The StatefulSet's pods, from admission to replacement. The test plays kubelet and API server."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from tests.deploy import files
from tests.hosts.containers import Container, publish
from tests.hosts.network import PATIENCE, run, settled, until
from transport.address import Address

BIN = Path(sys.executable).parent
STATEFUL_SET = files.manifests()["StatefulSet"]
SERVICE = STATEFUL_SET["spec"]["serviceName"]
SPEC = STATEFUL_SET["spec"]["template"]["spec"]
(ADMISSION,), (NODE,) = SPEC["initContainers"], SPEC["containers"]
SOURCES = {volume["name"]: volume for volume in SPEC["volumes"]}
TOKEN = "a-token-from-the-secret"

# A mock of the three calls that admit.sh makes. Its "manifest" is the path of the files.
KUBECTL = """#!/bin/sh -eu
case "$*" in
"logs $2 --container {container}") cat "{root}/$2/admission.out" ;;
"create configmap {name} --from-file "*" --dry-run=client --output yaml") echo "$5" ;;
"apply --server-side --filename "*)
    for file in "$(cat "$4")"/*.toml "$(cat "$4")"/*.cert; do
        install -m 644 "$file" "{root}/draft" && mv "{root}/draft" "{root}/admissions/${{file##*/}}"
    done ;;
*) exit 2 ;;
esac
"""


class Cluster:
    def __init__(self, network, image, family):
        self.pods = {}
        self._family = family
        self._network, self._image, self._root = network, image, network.directory
        self._client = network.add("client")
        for name in ("bin", *SOURCES):
            (self._root / name).mkdir()
        (self._root / "secrets/api.token").write_text(TOKEN)
        name = SOURCES["admissions"]["configMap"]["name"]
        kubectl = self._root / "bin/kubectl"
        kubectl.write_text(KUBECTL.format(root=self._root, container=ADMISSION["name"], name=name))
        kubectl.chmod(0o755)

    def schedule(self, name):
        """Each new pod has a new address, and the volume of the last one with its name."""
        shutil.rmtree(self._root / name, ignore_errors=True)
        host, state = self._network.add(name), self.volume(name)
        if not state.exists():
            state.mkdir()
            os.chown(state, 0, SPEC["securityContext"]["fsGroup"])
            state.chmod(0o2770)
        self.pods[name] = pod = self._container(ADMISSION, host)
        names = {f"{name}.{SERVICE}": pod.host for name, pod in self.pods.items()}
        publish(self._root / "hosts", names, self._family)
        pod.start(ADMISSION["command"], name="admission")

    def admit(self, operator, names):
        for name in names:
            self.pods[name].await_log("admission.out", "id ")
        environment = {**os.environ, "PATH": f"{self._root / 'bin'}:{BIN}:{os.defpath}"}
        script = files.DEPLOY / "kubernetes/admit.sh"
        self._client.run(script, operator, *names, env=environment)

    def start(self, name):
        """Once its init container has succeeded."""
        pod = self.pods[name]
        assert pod.process.wait(PATIENCE) == 0, pod.host.read("admission.log")
        self.pods[name] = self._container(NODE, pod.host)
        self.pods[name].start(NODE.get("command"), NODE["args"])

    def probe(self, name, kind):
        request = NODE[f"{kind}Probe"]["httpGet"]
        return self.get(name, request["path"], request["port"]) == 200

    def get(self, name, path, port="http", token=""):
        (number,) = (entry["containerPort"] for entry in NODE["ports"] if entry["name"] == port)
        address = Address(getattr(self.pods[name].host, self._family), number)
        return self._client.get(f"http://{address}{path}", token)[0]

    def token(self, name):
        return (self.volume(name) / "api.token").read_text().strip()

    def volume(self, name):
        return self._root / f"state-{name}"

    def settle(self, what):
        """Returns the pods' ids."""

        def statuses():
            return [pod.host.status(self.volume(name)) for name, pod in self.pods.items()]

        found = until(what, lambda: settled(found := statuses()) and found)
        return [status["id"] for status in found]

    def _container(self, spec, host):
        mounts = {"/etc/hosts": (self._root / "hosts", "ro")}
        for mount in spec["volumeMounts"]:
            name = mount["name"]
            source = self._root / name if name in SOURCES else self.volume(host.name)
            mounts[mount["mountPath"]] = (source, "ro" if mount.get("readOnly") else "rw")
        environment = {variable["name"]: variable["value"] for variable in spec.get("env", ())}
        user = "{runAsUser}:{runAsGroup}".format(**SPEC["securityContext"])
        return Container(self._image, host, mounts, environment, user)


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_pods_are_admitted_replaced_added_and_leave(network, image, family):
    cluster, operator = Cluster(network, image, family), network.directory / "operator"
    *founders, extra = (f"now-{number}" for number in range(STATEFUL_SET["spec"]["replicas"] + 1))
    addresses = [f"--founder={name}.{SERVICE}:7000" for name in founders]
    run(BIN / "now", "init", "--dir", operator, *addresses)
    for name in founders:
        cluster.schedule(name)

    first = founders[0]
    cluster.pods[first].await_log("admission.out", "id ")
    assert cluster.pods[first].stop() == 1, "a pod that waits for admission can be deleted"
    cluster.schedule(first)
    cluster.admit(operator, founders)

    cluster.start(first)
    until("a lone founder has started", lambda: cluster.probe(first, "startup"))
    assert cluster.probe(first, "liveness")
    assert not cluster.probe(first, "readiness")
    for name in founders[1:]:
        cluster.start(name)
    ids = cluster.settle("the founders are members")
    assert all(cluster.probe(name, "readiness") for name in founders)
    assert cluster.get(first, "/v1/status", token=TOKEN) == 200
    assert cluster.get(first, "/v1/status") == 401

    assert cluster.pods[first].stop() == 0
    cluster.pods[founders[1]].run("now", "broadcast", "one is down")
    cluster.schedule(first)
    cluster.start(first)
    cluster.pods[first].run("now", "status", f"--wait={PATIENCE}")
    cluster.pods[first].run("now", "broadcast", "from a new address", f"--timeout={PATIENCE}")
    assert cluster.settle("the replaced pod is back") == ids

    (network.directory / "secrets/api.token").unlink()  # The Secret is optional.
    cluster.schedule(extra)
    cluster.admit(operator, [extra])
    cluster.start(extra)
    assert cluster.settle("one more replica has joined")[:-1] == ids
    assert cluster.get(extra, "/v1/status", token=TOKEN) == 401

    leaver = cluster.pods[extra]
    leaver.run("now", "leave", f"--timeout={PATIENCE}")
    assert leaver.process.wait(PATIENCE) == 0
    leaver.start(NODE.get("command"), NODE["args"])
    until("the pod that has left is alive", lambda: cluster.probe(extra, "liveness"))
    assert not cluster.probe(extra, "readiness")
    assert cluster.get(extra, "/v1/status", token=cluster.token(extra)) == 503
    assert [pod.stop() for pod in cluster.pods.values()] == [0] * len(cluster.pods)
