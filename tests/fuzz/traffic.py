"""One short simulated run, recorded: the source of every seed corpus."""

from collections import defaultdict
from functools import cache
from unittest.mock import patch

from now.cluster.evidence import Conflict
from now.cluster.votes import PREVOTE
from now.core import Core
from now.runtime.settings import Params
from now.runtime.wire import messages
from now.sim.run import Run
from transport import Identity
from transport.codec import pack


class Recorded(Core):
    """Keeps all that is done to it, so that the same core can be made again."""

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.made_with, self.calls = (args, options), []


def _recording(name):
    def call(self, *args):
        self.calls.append((name, args))
        return getattr(Core, name)(self, *args)

    return call


for _name in ("found", "join", "receive", "broadcast", "leave", "revoke", "flush"):
    setattr(Recorded, _name, _recording(_name))


@cache
def recorded():
    """Eight founders in two clusters, a join, broadcasts, a crash, a leave and two bans."""
    run = Run(1, Params(4), traffic=False)
    world = run.world
    with patch("now.sim.world.Core", Recorded):
        world.found(8)
        assert world.run_until(lambda: len(world.members()) == 8, 30_000)
        for host in {host.core.status().cluster: host for host in world.members()}.values():
            run.delivery.broadcast(host)
        for _ in range(2):
            world.join(world.members()[:1])
            run.settle()
    run.delivery.broadcast(world.members()[1])
    world.run(500)
    world.crash(max(world.members(), key=lambda host: len(host.core.status().members)))
    run.settle()
    world.leave(world.members()[0])
    run.settle()
    *_, witness, liar = world.members()
    liar.honest = False
    votes = [pack((b"\1" * 8, 0, 1, 0, PREVOTE, block)) for block in (b"", bytes(32))]
    network = world.authority.admission.network
    statements = [(vote, liar.identity.sign(network, b"vote", vote)) for vote in votes]
    proof = messages.encode(Conflict(liar.key, "vote", *statements))
    witness.inbox.append((liar.key, messages.bundle([proof])))
    witness.core.revoke(world.authority.revoke(Identity(b"r" * 32).key))
    world.wake(witness)
    assert world.run_until(lambda: witness.core.is_banned(liar.key), 30_000)
    world.run(1000)
    return world


def received(calls):
    """The packets among a core's recorded calls."""
    return [packet for _now, _sender, packet in (args for name, args in calls if name == "receive")]


@cache
def packets():
    cores = [host.core for host in recorded().hosts.values()]
    return list(dict.fromkeys(packet for core in cores for packet in received(core.calls)))


@cache
def samples():
    """A few messages of each class, spread over the run."""
    by_kind = defaultdict(list)
    for packet in packets():
        for message in messages.decode_bundle(packet):
            by_kind[type(message)].append(message)
    return [each for many in by_kind.values() for each in many[:: 1 + len(many) // 12]]
