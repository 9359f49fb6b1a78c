"""Sixteen hosts, set up by the operator's commands alone, on a network that breaks and heals."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.hosts.network import PATIENCE, run, settled, until

NOW = Path(sys.executable).with_name("now")
HOSTS, FOUNDERS, CLUSTER_SIZE = 16, 15, 8


def set_up(operator, hosts):
    """Only ids go to the operator, and only public files come back. Half the hosts use IPv6."""
    addresses = [
        f"[{host.ipv6}]:7000" if place % 2 else f"{host.ipv4}:7000"
        for place, host in enumerate(hosts)
    ]
    founders = [f"--founder={address}" for address in addresses[:FOUNDERS]]
    run(NOW, "init", "--dir", operator, f"--cluster-size={CLUSTER_SIZE}", *founders)
    for host, address in zip(hosts, addresses, strict=True):
        id, out = host.run(NOW, "keygen").strip(), operator / host.name
        run(NOW, "admit", id, "--dir", operator, "--address", address, "--out", out)
        for name in ("node.toml", "node.cert"):
            shutil.copy(out / name, host.directory)


def statuses(hosts):
    return [host.status(host.directory) for host in hosts]


def rosters(what, hosts):
    """Waits until these hosts, and no others, have seats, and returns those of each cluster."""
    clusters = {}
    found = until(what, lambda: settled(found := statuses(hosts)) and found)
    for host, status in zip(hosts, found, strict=True):
        clusters.setdefault(status["cluster"], []).append(host)
    return list(clusters.values())


def heard(host):
    return [json.loads(line).get("payload", "a gap") for line in host.read("watch.out")]


def say(host, text):
    host.run(NOW, "broadcast", text, f"--timeout={PATIENCE}")


def hear(hosts, text):
    until(f"{len(hosts)} have {text!r}", lambda: all(text in heard(host) for host in hosts))


def least_round_trip(host, other):
    output = host.run("ping", "-n", "-c5", "-i0.2", "-w30", other.ipv4)
    return float(re.search(r"min/avg/max\S* = ([\d.]+)", output)[1])


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("delay", [0, 50], ids="{} ms".format)
def test_sixteen_hosts_come_through_partitions(network, delay):
    hosts = [network.add(f"host{number}", delay // 2) for number in range(HOSTS)]
    if delay:
        round_trip = least_round_trip(hosts[0], hosts[-1])
        print(f"a round trip takes {round_trip} ms")
        assert round_trip >= 0.95 * 2 * delay
    set_up(network.directory / "operator", hosts)

    nodes = [host.spawn("node", NOW, "run") for host in hosts[:FOUNDERS]]
    rosters("the founders are members", hosts[:FOUNDERS])
    nodes += [host.spawn("node", NOW, "run") for host in hosts[FOUNDERS:]]
    clusters = rosters("the last host has joined", hosts)
    assert len(clusters) > 1
    for host in hosts:
        host.spawn("watch", NOW, "watch", "--json")
    until("all are watching", lambda: all(host.read("watch.log") for host in hosts))
    say(hosts[0], "whole")
    hear(hosts, "whole")

    # Each cluster is cut in half. No side may decide anything, nor give up on the other.
    left = [host for cluster in clusters for host in cluster[::2]]
    right = [host for host in hosts if host not in left]
    with network.partition(left, right):
        until("all are stalled", lambda: {s["state"] for s in statuses(hosts)} == {"stalled"})
        sender = left[0].spawn("broadcast", NOW, "broadcast", "halved", f"--timeout={PATIENCE}")
        with pytest.raises(subprocess.TimeoutExpired):
            sender.wait(5)
        assert [heard(host) for host in hosts] == [["whole"]] * HOSTS
    assert sender.wait(PATIENCE) == 0, left[0].read("broadcast.log")
    hear(hosts, "halved")
    clusters = rosters("the halves are one again", hosts)

    # Each cluster loses one member. The rest go on, and those two catch up when they are back.
    few = [cluster[0] for cluster in clusters]
    most = [host for host in hosts if host not in few]
    with network.partition(few, most):
        rosters("those cut off are evicted", most)
        say(most[0], "without them")
        hear(most, "without them")
        assert {status["state"] for status in statuses(few)} <= {"stalled", "joining"}
        assert not any("without them" in heard(host) for host in few)
    rosters("they have joined again", hosts)
    hear(few, "without them")
    say(few[0], "back")
    hear(hosts, "back")

    assert [heard(host) for host in hosts] == [["whole", "halved", "without them", "back"]] * HOSTS
    assert [node.poll() for node in nodes] == [None] * HOSTS
    for node in nodes:
        node.terminate()
    assert [node.wait(PATIENCE) for node in nodes] == [0] * HOSTS
    for host in hosts:
        alarms = re.compile("misbehaved|level=ERROR|level=CRITICAL|Traceback")
        assert not list(filter(alarms.search, host.read("node.log")))
