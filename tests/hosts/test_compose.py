"""The services of the Compose file, each with the command, user and volumes that it is given."""

import json

import pytest

from tests.deploy import files
from tests.hosts.containers import Container, publish
from tests.hosts.network import PATIENCE, settled, until


@pytest.mark.timeout(900)
def test_up_stop_up_again_and_leave(network, image):
    compose = files.compose()
    services = compose["services"]
    volumes = {name: network.directory / f"volume-{name}" for name in compose["volumes"]}
    for volume in volumes.values():
        volume.mkdir()
    hosts = {name: network.add(name) for name in services}
    publish(names := network.directory / "hosts", hosts)

    def container(name):
        service, mounts = services[name], {"/etc/hosts": (names, "ro")}
        for volume, inside in (entry.split(":") for entry in service["volumes"]):
            mounts[inside] = (volumes[volume], "rw")
        environment, allow = service.get("environment", {}), service.get("cap_add", ())
        return Container(image, hosts[name], mounts, environment, service.get("user"), allow)

    def statuses():
        return [hosts[name].status(volumes[name]) for name in nodes]

    nodes = {name: container(name) for name in services}
    setup = nodes.pop("setup")
    seats = []
    for _ in range(2):
        setup.start([word.replace("$$", "$") for word in services["setup"]["entrypoint"]])
        assert setup.process.wait(PATIENCE) == 0, setup.host.read("node.log")
        for node in nodes.values():
            node.start()
        found = until("all are members", lambda: settled(found := statuses()) and found)
        seats.append([(status["id"], status["cluster"], status["tolerates"]) for status in found])

        nodes["n1"].run(*files.image()["healthcheck"])
        assert json.loads(nodes["n2"].run("now", "broadcast", "hello", "--json"))["committed"]
        port = services["n0"]["ports"][0].rpartition(":")[2]
        assert setup.host.get(f"http://{hosts['n0'].ipv4}:{port}/readyz") == (200, "member\n")
        assert {(volumes[name] / "state.db").stat().st_uid for name in nodes} == {10001}
        assert [node.stop() for node in nodes.values()] == [0] * len(nodes)
        with pytest.raises(AssertionError, match="no node is running"):
            nodes["n1"].run(*files.image()["healthcheck"])

    assert seats[0] == seats[1]
    assert {tolerates for *_, tolerates in seats[0]} == {1}

    for node in nodes.values():
        node.start()
    until("all are members", lambda: settled(statuses()))
    leaver = nodes.pop("n3")
    leaver.run("now", "leave")
    assert leaver.process.wait(PATIENCE) == 0
    leaver.start()  # As the restart policy does, now and after each reboot.
    leaver.await_log("node.log", "staying out")
    with pytest.raises(AssertionError, match="has left, and stays out"):
        leaver.run(*files.image()["healthcheck"])
    until("the others go on without it", lambda: settled(statuses()))
    leaver.run("rm", "/var/lib/now/node.left")
    nodes["n3"] = leaver
    until("it has joined again", lambda: settled(statuses()))
