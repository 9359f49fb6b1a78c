"""The stages that a node goes through. Every simulated run also checks each transition."""

from collections import defaultdict

import pytest

from now.cluster.sending import NODE, Attested, Envelope
from now.membership.lifecycle import Stage
from now.runtime.wire import messages


class Stages:
    """The stage of each host at the end of its turns, without repeats."""

    def __init__(self, world):
        self.of = defaultdict(list)
        world.observers.append(self)

    def observe(self, host, output):
        if self.of[host][-1:] != [stage := host.core.lifecycle.stage]:
            self.of[host].append(stage)


def test_founders_are_seated_and_one_leaves(network):
    run = network(size=4)
    stages = Stages(run.world)
    leaver, *others = run.world.found(5)
    run.settle()
    run.world.leave(leaver)
    run.settle()
    assert stages.of[leaver] == [Stage.FOUNDING, Stage.SEATED, Stage.LEAVING, Stage.LEFT]
    assert [stages.of[host] for host in others] == [[Stage.FOUNDING, Stage.SEATED]] * 4


def test_a_joiner_is_seated_and_the_exchange_moves_others(network):
    run = network(12, size=4)
    stages = Stages(run.world)
    joiner = run.world.join(run.world.members()[:1])
    run.settle()
    assert stages.of[joiner][:2] == [Stage.JOINING, Stage.SEATED]
    assert {stage for host in run.world.members() for stage in stages.of[host][1:]} == {
        Stage.MOVING,
        Stage.SEATED,
    }


def test_a_node_that_was_evicted_joins_again(network):
    run = network(5, size=4)
    world, stages = run.world, Stages(run.world)
    host = world.members()[0]
    world.run(1_000)
    world.pause(host, 10_000)
    world.run(11_000)
    run.settle()
    assert stages.of[host] == [Stage.SEATED, Stage.REJOINING, Stage.SEATED]


def test_a_transition_that_is_not_in_the_diagram_stops_the_node(network):
    lifecycle = network(4, size=4).world.members()[0].core.lifecycle
    lifecycle.record = None
    with pytest.raises(AssertionError, match="from SEATED to JOINING"):
        lifecycle._step()


def test_a_joiner_waits_for_as_long_as_its_cluster_is_looking_for_a_seat(network):
    run = network(12, size=4)
    world = run.world

    def lose_hops(sender, receiver, data):
        envelopes = [m for m in messages.decode_bundle(data) if isinstance(m, Envelope | Attested)]
        return None if any(envelope.target != NODE for envelope in envelopes) else 0

    world.scheduler = lose_hops
    joiner = world.join(world.members()[:1])
    world.run(4 * world.timing.join)
    assert joiner.core.state == "joining"
    run.settle()
    assert joiner.core.lifecycle.record.incarnation.attempt == 1
