"""Founders that have lost their state, and networks of one name that were founded apart."""

from dataclasses import replace

import pytest

from now.apps.direct.app import DirectApp
from now.apps.recovery.app import RecoveryApp
from now.apps.recovery.state import Plan, sign
from now.membership.bootstrap import SeedExcuse, SeedRequest
from now.runtime.notes import Broadcasts, Message
from now.runtime.settings import Params
from now.sim import outages
from now.sim.packets import messages_in
from now.sim.world import World
from tests.apps.calls import Client
from tests.apps.test_recovery import prepare, submit
from tests.sim.inject import send


def genesis(host):
    return host.core._ctx.genesis


def wipe(world, host, seeds):
    """It starts as it first did, with nothing to show that it has ever run."""
    world.crash(host)
    host.disk, host.seeds = {}, [seed.address for seed in seeds]
    host.disks_lost += 1
    world.restart(host)


def grown(network, founders, joiners):
    run = network()
    first = run.world.found(founders)
    run.settle()
    later = [run.world.join(first) for _ in range(joiners)]
    run.settle()
    return run, first, later


def test_a_wiped_sole_founder_joins_its_seeds(network):
    run, (founder,), rest = grown(network, 1, 3)
    wipe(run.world, founder, rest)
    assert run.world.run_until(lambda: founder.core.ready, 2_000)
    run.world.run(2 * run.world.timing.suspect)
    run.settle()
    assert genesis(founder) == genesis(rest[0]) and len(founder.core.status().members) == 4


def test_it_founds_nothing_while_its_seeds_have_no_quorum_even_after_a_restart(network):
    run, (founder,), rest = grown(network, 1, 4)
    world = run.world
    for host in (founder, rest[1]):
        world.crash(host)
    world.run(2 * world.timing.suspect)
    wipe(world, founder, rest[:1])
    world.run(2 * world.timing.suspect)
    assert f"{rest[0].address} has no working cluster" in founder.core.status().waiting_for
    world.crash(rest[0])
    world.restart(founder)
    world.run(2 * world.timing.suspect)
    assert founder.core.state == "joining"
    for host in rest[:2]:
        world.restart(host)
    run.settle()
    assert genesis(founder) == genesis(rest[0])


def test_it_founds_nothing_while_members_call_it_though_its_seed_is_down(network):
    run, (founder,), (seed, *rest) = grown(network, 1, 6)
    run.world.crash(seed)
    wipe(run.world, founder, [seed])
    run.world.run(2 * run.world.timing.suspect)
    run.world.restart(seed)
    run.settle()
    assert genesis(founder) == genesis(rest[0])


@pytest.mark.parametrize("restarts", [False, True])
def test_a_sole_founder_founds_if_no_seed_is_a_member(network, restarts):
    run = network()
    world = run.world
    (founder,) = world.found(1)
    waiting = world.join([founder])
    wipe(world, founder, [waiting])  # Before its first turn.
    world.run(1_000)
    assert "founds the network unless" in founder.core.status().waiting_for
    assert f"{founder.address} is no member yet" in waiting.core.status().waiting_for
    if restarts:
        world.restart(founder)
    run.settle()
    assert len(founder.core.status().members) == 2


@pytest.mark.soak
def test_wiped_founders_join_if_more_seeds_than_may_lie_are_members(network):
    run, founders, rest = grown(network, 4, 9)
    run.world.run(run.world.timing.linger + 2_000)
    for host in founders:
        wipe(run.world, host, [*founders, *rest[:2]])
    run.settle()
    assert {genesis(host) for host in run.world.members()} == {genesis(rest[0])}


def test_a_lying_founder_cannot_stop_the_founding(network):
    run = network()
    world = run.world
    *honest, liar = world.found(4, neighbors=12)
    friend = world.join([])

    def scheduler(source, to, data):
        for request in messages_in(data) if to is liar else ():
            if isinstance(request, SeedRequest):
                for each in (liar, friend):
                    send(world, each, source, SeedExcuse(request.challenge, member=True))
        return None if source is liar else 0

    world.scheduler = scheduler
    assert world.run_until(lambda: all(host.core.ready for host in honest), 20_000)


class Heard:
    def __init__(self, host):
        self.host, self.notes = host, []

    def observe(self, host, output):
        if host is self.host:
            self.notes += [note for note in output.notes if isinstance(note, Broadcasts | Message)]


def refounded():
    """Three of four founders found again, under the same keys and at the same addresses."""
    print("seed 1")
    world = World(1, Params(8))
    *wiped, old = founders = world.found(4)
    world.run(5_000)
    world.crash(old)
    for host in wiped:
        wipe(world, host, founders)
    assert world.run_until(lambda: all(host.core.ready for host in wiped), 20_000)
    old.seeds = [host.address for host in wiped]
    world.restart(old)
    return world, wiped, old


def test_a_node_of_the_first_network_stays_out_of_the_second_and_both_say_why():
    world, wiped, old = refounded()
    world.observers.append(heard := Heard(old))
    wiped[0].core.broadcast("", b"second network")
    wiped[0].core.apps[DirectApp].send(old.key, old.address, "", b"direct")
    world.wake(wiped[0])
    world.run(4 * world.timing.join)
    assert genesis(old) != genesis(wiped[0]) and not heard.notes
    assert len(wiped[0].core.status().members) == 3
    assert old.core.state == "stalled"
    assert "is in another network of the same name" in old.core.status().waiting_for
    assert "another network of the same name" in wiped[0].core.status().warnings[0]

    world.restart(old, lost=True)  # The remedy.
    assert world.run_until(lambda: old.core.ready, 5_000)
    assert genesis(old) == genesis(wiped[0])


def test_a_recovery_is_good_only_in_its_own_network():
    world, (new, *_), old = refounded()
    roster = old.core.lifecycle.current.roster
    plan = Plan(1, roster, (1, roster.cluster), True, bytes(32), (), (), (), genesis(old))
    recovery = sign(world.authority, plan)
    assert old.core.apps[RecoveryApp].fence.is_genuine(recovery)
    assert not new.core.apps[RecoveryApp].fence.is_genuine(recovery)


def test_rival_recoveries_give_a_network_without_an_arbiter_no_genesis_to_differ_in():
    print("seed 1")
    world = World(1, Params(5), outages.TIMING)
    seat = world._seat
    world._seat = lambda states: seat([replace(state, arbiter=None) for state in states])
    one, other, _ = world.arrange([[None] * 5] * 3)
    client = Client(world)
    world.run(2_000)
    plans = [prepare(client, side[0]).plan for side in (one, other)]
    world.cut_off = {host.key for host in one}
    for side, plan in zip((one, other), plans, strict=True):
        submit(client, side[0], plan)
    world.cut_off = set()
    assert world.run_until(
        lambda: len({host.core.apps.context.arbiter for host in world.running()}) == 1, 120_000
    )
