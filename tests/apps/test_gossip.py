"""Fetching a busy origin's batches in advance, and time-outs at a node that runs late."""

from collections import Counter

import pytest

from now.apps.broadcast.gossip import Vouch, Want
from now.runtime.settings import Timing
from now.runtime.wire import messages


class Tally(Counter):
    """Counts messages by sender, receiver's key and kind."""

    def observe(self, host, output):
        for packet in output.packets:
            self.update((host, packet.peer, type(m)) for m in messages.decode_bundle(packet.data))

    def of(self, kind):
        return sum(count for (_, _, each), count in self.items() if each is kind)


def send(run, host, count=1, limit=1_000):
    for _ in range(count):
        run.delivery.broadcast(host)
        assert run.world.run_until(lambda: not run.delivery.outstanding(), limit, every=10)
        run.world.run(50)


@pytest.fixture
def followed(network):
    """Two clusters of 7, of which the second follows the first. No hint is lost or made up for."""
    run = network(size=6, timing=Timing(beat=10_000, suspect=50_000, linger=600_000))
    origin, others = run.world.arrange([[None] * 7] * 2)
    run.world.run(250)
    send(run, origin[0], 3)
    run.world.observers.append(tally := Tally())
    return run, origin, others, tally


def test_a_follower_hears_a_bare_majority_and_asks_once_for_many_batches(followed):
    run, origin, _, tally = followed
    send(run, origin[0], 40)
    assert tally.of(Vouch) == 40 * 7 * 4
    assert tally.of(Want) == 7 * 4


def test_a_followed_member_that_withholds_is_replaced(followed):
    run, origin, others, tally = followed
    send(run, origin[0])
    mute = next(host for host, key, kind in tally if (key, kind) == (others[0].key, Vouch))
    run.world.scheduler = lambda sender, receiver, data: (
        None
        if (sender, receiver) == (mute, others[0])
        and any(isinstance(message, Vouch) for message in messages.decode_bundle(data))
        else 0
    )
    send(run, origin[0], 8)  # It also hints, so it may be asked for the bytes a few more times.
    assert tally.of(Want)
    tally.clear()
    send(run, origin[0], 3)
    assert not tally.of(Want)


def test_following_ends_when_the_origin_is_quiet(followed):
    run, origin, _, tally = followed
    run.world.run(21 * run.world.timing.beat)
    send(run, origin[0])
    assert tally.of(Want) == tally.of(Vouch) == 7 * 7


@pytest.mark.parametrize("late", [False, True])
def test_a_node_that_runs_late_waits_longer_before_it_asks_again(network, late):
    run = network(size=4)
    world = run.world
    origin, (slow, *_) = world.arrange([[None] * 4] * 2)
    world.run(250)
    if late:
        world.pause(slow, 1_600)
    world.run(1_700)
    world.observers.append(tally := Tally())
    world.scheduler = lambda sender, _, __: 900 if sender is slow else 0
    send(run, origin[0], limit=3_000)
    asked = sum(count for (host, _, kind), count in tally.items() if (host, kind) == (slow, Want))
    assert asked == 4 if late else asked > 4
