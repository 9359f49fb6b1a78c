"""What the simulator can do to a machine: keep its disk, crash it, starve it, and restart it."""

import pytest

from now.runtime.settings import Params
from now.runtime.writes import Write
from now.sim.world import World


class Log:
    def __init__(self, host):
        self.host, self.outputs = host, []

    def observe(self, host, output):
        if host is self.host:
            self.outputs.append(output)


def test_a_deletion_takes_every_path_under_it(network):
    host = network(4, size=4).world.members()[0]
    host.disk.clear()
    host.store([Write(("a", 1), b"1"), Write(("a", 2, "x"), b"2"), Write(("a", 3), b"3")])
    host.store([Write(("a", 2), None), Write(("a", 1), b"4")])
    assert host.disk == {("a", 1): b"4", ("a", 3): b"3"}


def test_a_crash_between_a_vote_and_its_packets(network):
    run = network(4, size=4)
    world, (host, sender, *_) = run.world, run.world.members()
    world.observers.append(log := Log(host))
    world.crash_after_writing(host, lambda output: any("vote" in p for p, _ in output.writes))
    run.delivery.broadcast(sender)
    assert world.run_until(lambda: host.crashed, 5_000)
    assert any("vote" in path for path in host.disk)
    assert log.outputs[-1].packets == []
    run.settle()
    assert run.history.counts["failed"] == 1


def test_a_paused_host_gets_no_turn_and_loses_no_packet(network):
    run = network(4, size=4)
    world, (host, sender, *_) = run.world, run.world.members()
    world.observers.append(log := Log(host))
    world.pause(host, 3_000)
    run.delivery.broadcast(sender)
    world.run(2_990)
    assert host.inbox
    assert not log.outputs
    world.run(10)
    assert run.delivery.delivered == 4


def test_a_host_that_has_lost_its_disk_joins_again(network):
    run = network(5, size=4)
    host = run.world.members()[0]
    run.delivery.broadcast(host)
    run.settle()
    run.world.restart(host, lost=True, address="elsewhere:1")
    run.settle()
    run.delivery.broadcast(host)
    run.settle()
    assert host.core.status().address == "elsewhere:1"
    assert run.delivery.delivered == 10


def test_a_world_without_disks_cannot_restore():
    world = World(1, Params(4), disks=False)
    host = world.generate(4)[0]
    world.run(100)
    assert not host.disk
    with pytest.raises(ValueError, match="no disks"):
        world.restart(host)


def test_twins_both_get_the_packets_and_either_can_go_on_alone(network):
    run = network(4, size=4)
    world, (host, sender, *_) = run.world, run.world.members()
    world.run(100)
    twin = world.twin(host)
    run.delivery.broadcast(sender)
    assert world.run_until(lambda: host.core.blocks and twin.core.blocks, 5_000)
    world.crash(host)
    assert world.hosts[host.key] is twin
    run.settle()


def test_the_network_is_calm_only_once_held_packets_have_arrived(network):
    world = network(4, size=4).world
    world.scheduler = lambda *_: 5_000
    world.run(1_000)
    assert world.calm_since is None
    world.scheduler = None
    world.run(5)
    assert world.calm_since > world.now + 3_000
