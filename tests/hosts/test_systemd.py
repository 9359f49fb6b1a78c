"""The unit's command, as an unprivileged user who can write only to its state directory."""

import json
import os
import shlex
import signal

import pytest

from tests.deploy import files
from tests.hosts.containers import Container
from tests.hosts.network import PATIENCE

UID = 999


@pytest.mark.timeout(900)
def test_the_exit_code_tells_systemd_when_to_restart(network, image):
    """The image has NOW in /opt/now, as the unit expects."""
    unit, host = files.unit(), network.add("server")
    state = host.directory / "state"
    state.mkdir(mode=int(unit["StateDirectoryMode"], 8))
    os.chown(state, UID, UID)
    mounts = {f"/var/lib/{unit['StateDirectory']}": (state, "rw")}
    environment = {"NOW_DIR": "", "NOW_STAY_OUT": "", **files.variables(unit["Environment"])}
    service = Container(image, host, mounts, environment, f"{UID}:{UID}")
    command = shlex.split(unit["ExecStart"])

    def check_condition():
        service.run("sh", "-c", unit["ExecCondition"])

    def start():
        check_condition()
        service.start(command)
        status = json.loads(service.run("now", "status", f"--wait={PATIENCE}", "--json"))
        return status["id"], status["cluster"]

    service.start(command)
    assert service.process.wait(PATIENCE) == 1
    assert "there is no node.toml in /var/lib/now" in host.read("node.log")[-1]

    address, operator = f"{host.ipv4}:7000", "--dir=/var/lib/now/operator"
    service.run("now", "init", operator, f"--founder={address}")
    id = service.run("now", "keygen").strip()
    service.run("now", "admit", id, operator, f"--address={address}", "--out=/var/lib/now")

    seat = start()
    assert service.stop() == 0
    assert start() == seat
    assert service.stop(signal.SIGKILL) != 0
    assert start() == seat
    service.run("now", "leave")
    assert service.process.wait(PATIENCE) == 0
    assert unit["Restart"] == "on-failure"
    with pytest.raises(AssertionError, match="exit 1"):
        check_condition()
