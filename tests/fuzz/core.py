"""Fuzzes `Core.receive`, and every message handler, at some moment of a recorded run.

An input is a moment, a sender and a packet. The core is made again by replaying its recording up to
that moment, so one input reproduces a failure. It then gets the packet, the next of its real
traffic, and a few beats. The sender can sign anything in its own name. Nothing may raise.
"""

import contextlib
import random
from functools import cache, lru_cache
from typing import NamedTuple

from now.core import Core
from now.runtime.wire import messages
from tests.fuzz import traffic
from tests.fuzz.generator import ValueGenerator, trusting
from tests.fuzz.senseless import hints_for, stage_of
from tests.fuzz.shapes import MESSAGES, PROTOCOL
from transport import Identity
from transport.codec import Malformed
from transport.identity import verify

MAX_LEN = 16_384
COVERS = ["now/core.py", *(f"now/{package}/*" for package in PROTOCOL)]

_HORIZON = 260  # Calls replayed at most, since each input pays for them.
_AFTERWARDS = 40
_STRANGER = Identity(b"s" * 32).key
_verify = lru_cache(maxsize=2**12)(verify)


class Moment(NamedTuple):
    recording: traffic.Recorded
    calls: int
    stage: str
    senders: list[bytes]
    hints: list[dict]


def _fresh(recording, liar):
    args, options = recording.made_with
    return Core(*args, **{**options, "verify": trusting(_verify, {liar})})


def _calls_before_moving(host):
    core = _fresh(host.core, None)
    for count, (name, args) in enumerate(host.core.calls[:_HORIZON]):
        getattr(core, name)(*args)
        if stage_of(core) == "moving":
            return count
    return _HORIZON


@cache
def moments():
    hosts, found = list(traffic.recorded().hosts.values()), []
    for host in dict.fromkeys((hosts[0], min(hosts, key=_calls_before_moving), *hosts[-2:])):
        core, others = _fresh(host.core, None), [other for other in hosts if other is not host]
        senders = [_STRANGER, *(other.key for other in others)]
        for count, (name, args) in enumerate(host.core.calls[:_HORIZON], 1):
            getattr(core, name)(*args)
            if count % 7 == 1:
                hints = [hints_for(core, key, None, random.Random(count)) for key in senders]
                found.append(Moment(host.core, count, stage_of(core), senders, hints))
    return found


@cache
def _generators():
    """For each moment, one that knows the traffic around it."""
    generators = []
    for moment in moments():
        generators.append(generator := ValueGenerator(random.Random(0)))
        for message in [*traffic.samples()[::4], *_heard(moment, -30, _AFTERWARDS)]:
            generator.learn(message)
    return generators


def _heard(moment, before, after):
    calls = moment.recording.calls[max(0, moment.calls + before) : moment.calls + after]
    packets = traffic.received(calls)
    return [message for packet in packets for message in messages.decode_bundle(packet)]


def seeds():
    for number, moment in enumerate(moments()):
        later = moment.recording.calls[moment.calls :]
        _, sender, packet = next(args for name, args in later if name == "receive")
        yield bytes([number, moment.senders.index(sender)]) + packet[: MAX_LEN - 2]


def _parsed(data):
    number = int.from_bytes(data[:1]) % len(moments())
    return number, int.from_bytes(data[1:2]) % len(moments()[number].senders), data[2:]


def check(data):
    number, sender, packet = _parsed(data)
    try:
        messages.decode_bundle(packet)
    except Malformed:
        return False  # The `values` target gets through these much faster.
    recording, count, _, senders, _ = moments()[number]
    core = _fresh(recording, senders[sender])
    for name, args in recording.calls[:count]:
        getattr(core, name)(*args)
    core.receive(core._ctx.now, senders[sender], packet)
    outputs = [core.flush(core._ctx.now)]
    for name, args in recording.calls[count : count + _AFTERWARDS]:
        if name == "flush":
            outputs.append(core.flush(*args))
        else:
            getattr(core, name)(*args)
    outputs += [core.flush(core._ctx.now + 700) for _ in range(3)]
    core.status()
    # A packet that its reader refuses would get this node blamed.
    for sent in {packet.data for output in outputs for packet in output.packets}:
        messages.decode_bundle(sent)
    return not outputs[0].faults


def mutate(data, dice):
    number, sender, packet = _parsed(data)
    said = []
    with contextlib.suppress(Malformed):
        said = messages.decode_bundle(packet)[-8:]
    if dice.random() < 0.15:
        number, sender, _ = _parsed(dice.randbytes(2))
    generator = _generators()[number]
    generator.dice, generator.hints = dice, moments()[number].hints[sender]
    said = [generator.vary(each) if dice.random() < 0.3 else each for each in said]
    for kind in dice.choices(MESSAGES, k=dice.randrange(6)):
        said.insert(dice.randint(0, len(said)), generator.make(kind))
    return bytes([number, sender]) + messages.bundle(list(map(messages.encode, said)))
