"""Well-formed but senseless messages, from members and others, never raise out of a core."""

import random

import pytest

from now.cluster.rand_num import Toss
from now.runtime.wire import items, messages
from tests.fuzz.senseless import play
from tests.fuzz.shapes import MESSAGES
from tests.sim.inject import send
from transport.codec import Malformed

NUMBERS = [0, 1, 2, 3, 7, 255, 2**31, 2**40 - 1, 2**60 - 1, 2**62 - 1]


class Mutator:
    """Sends one node's peers changed copies of messages that it has seen anywhere."""

    def __init__(self, world, liar, seed):
        self.world, self.liar, self.dice = world, liar, random.Random(seed)
        self.seen, self.sent = {}, 0

    def observe(self, host, output):
        for packet in output.packets[:2]:
            for message in messages.decode_bundle(packet.data):
                self.seen[type(message)] = message
        if host is not self.liar:
            return
        for message in list(self.seen.values()):
            mutated = self.mutate(message)
            send(self.world, self.liar, self.dice.choice(self.world.running()), mutated)
            self.sent += 1

    def mutate(self, value):
        dice = self.dice
        if isinstance(value, tuple) and value:
            parts, place = list(value), dice.randrange(len(value))
            if hasattr(value, "_fields") or dice.random() < 0.7:
                parts[place] = self.mutate(parts[place])
                return value._make(parts) if hasattr(value, "_fields") else tuple(parts)
            return dice.choice([(), value[:place], value + value])
        if isinstance(value, bool):
            return not value
        if isinstance(value, int):
            return dice.choice([*NUMBERS, *[value + 1, max(0, value - 1)] * 4])
        if isinstance(value, bytes):
            try:
                return items.encode(self.mutate(items.decode(value)))
            except Malformed:
                return dice.choice([value, b"", value[:-1], dice.randbytes(len(value))])
        return dice.choice([value, "", "\x1b[2J"]) if isinstance(value, str) else value


def test_the_network_goes_on(network):
    run = network(seed=(seed := 1))
    world = run.world
    liar = world.found(14, ["equivocate"])[-1]
    mutator = Mutator(world, liar, seed)
    world.observers.append(mutator)
    world.run(1_000)
    world.join(world.members()[:2])
    world.leave(world.members()[-1])
    for _ in range(10):
        run.delivery.broadcast(world.random.choice([liar, *world.members()]))
        world.run(200)
    world.observers.remove(mutator)
    run.settle()
    assert mutator.sent > 2_000
    assert len(mutator.seen) > 15


@pytest.mark.parametrize("seed", [0, 5])
def test_every_kind_of_message_from_anyone_at_any_stage_does_no_harm(seed):
    print(f"seed {seed}")
    injector = play(seed)
    assert all(injector.kinds[kind] > 50 for kind in MESSAGES)
    for stage in ("founding", "joining", "seated", "moving"):
        assert injector.receivers[stage, "stranger"]
        assert injector.receivers[stage, "member"] + injector.receivers[stage, "neighbour"]
    assert min(injector.receivers["seated", sender] for sender in ("member", "neighbour")) > 100
    assert len(injector.faults) >= 10  # Each reason is a check that lies behind the first ones.


def test_a_missing_check_deep_in_the_core_is_found(monkeypatch):
    def add_unchecked(toss, dealer, member, share):
        return bool(toss._commitments[dealer]) and add(toss, dealer, member, share)

    add = Toss.add
    monkeypatch.setattr(Toss, "add", add_unchecked)
    with pytest.raises(KeyError):
        play(0)


@pytest.mark.parametrize("packet", [b"", b"\xc1", b"\x01", b"\x91\x01", b"\x91\x92\x7f\x90"])
def test_a_malformed_packet_is_a_fault(network, packet):
    world = network(4, size=4).world
    sender, host = world.members()[:2]
    host.core.receive(world.now, sender.key, packet)
    (fault,) = host.core.flush(world.now).faults
    assert fault.peer == sender.key
    assert "malformed" in fault.reason
