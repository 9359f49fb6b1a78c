"""Sends authenticated, well-formed, senseless messages to the cores of a simulated network.

Nothing may raise, every checker must hold, and the network must come to rest and work afterwards.
Run as a module, it plays one seed after another for a given time.
"""

import argparse
import random
import sys
import time
import traceback
from collections import Counter, defaultdict

from now.membership.bootstrap import SeedRequest
from now.runtime.settings import Params
from now.runtime.wire import messages
from now.sim.checks import AssumptionBroken
from now.sim.run import Run
from tests.fuzz.generator import ValueGenerator, trusting
from tests.fuzz.shapes import MESSAGES
from transport import Identity

FOUNDERS = 18
"""Two clusters of nine, each of which tolerates the liar and the stranger together."""


def stage_of(core):
    lifecycle = core.lifecycle
    if lifecycle.record is None:
        return "founding" if lifecycle._founding else "joining"
    if core.state == "joining":
        return "joining"
    return "moving" if lifecycle.joiner.searching or len(lifecycle.replicas.live) != 1 else "seated"


def hints_for(victim, key, own, dice):
    """What the holder of `key`, whose core is `own`, would say to be taken seriously."""
    hints = {"key": key, "sender": key}
    replicas = victim.lifecycle.replicas
    replica = dice.choice(replicas.live or [None])
    record = (replica and replica.state.members.get(key)) or (own and own.lifecycle.record)
    if record:
        hints |= {
            "incarnation": record.incarnation,
            "first": record.seq + 1,
            "last": record.seq + 1,
        }
    if log := replica.log if replica else replicas.founding:
        (cluster, epoch), keys = log.roster.epoch_id, log.roster.keys
        hints |= {"cluster": cluster, "epoch": epoch, "height": log.height, "speaker": epoch}
        hints |= {"source": cluster, "target": cluster, "known": epoch}
        if key in keys:
            return hints | dict.fromkeys(("voter", "member"), keys.index(key))
    known = map(victim.roster_store.latest, victim.roster_store.clusters())
    if (theirs := [roster for roster in known if key in roster.keys]) and dice.random() < 0.6:
        cluster, epoch = theirs[0].epoch_id
        hints |= {"cluster": cluster, "source": cluster, "epoch": epoch, "speaker": epoch}
    return hints


class Injector:
    """Speaks with the keys of a member, whose own core runs on, and of a node that has no seat."""

    def __init__(self, world, liar, stranger, seed, rate):
        self.generator = ValueGenerator(random.Random(seed))
        self.kinds, self.receivers, self.faults = Counter(), Counter(), Counter()
        self._world, self._liar, self._stranger, self._rate = world, liar, stranger, rate
        self._dice = self.generator.dice
        self._latest = defaultdict(dict)  # For each host, the fields that it has last sent.

    def observe(self, host, output):
        if host.honest:
            self.faults.update(reason.split(":")[0] for _, reason in output.faults)
        packets = self._dice.sample(output.packets, min(1, len(output.packets)))
        for packet in packets:
            said = messages.decode_bundle(packet.data)
            for message in self._dice.sample(said, min(2, len(said))):
                # Whoever knows a joiner's challenge is its seed, and seeds must be honest.
                if not isinstance(message, SeedRequest):
                    self.generator.learn(message)
                    self._latest[host].update(message._asdict())
        if host.honest and host.running:
            eager = stage_of(host.core) in ("founding", "joining")  # Neither lasts long.
            if eager or self._dice.random() < self._rate:
                self.inject(host, 6)

    def inject(self, victim, count):
        sender = self._dice.choice([self._liar, self._liar, self._stranger])
        lately = {n: v for n, v in self._latest[victim].items() if n in ("round", "origin")}
        self.generator.hints = lately | hints_for(victim.core, sender.key, sender.core, self._dice)
        for kind in self._dice.choices(MESSAGES, k=count):
            packet = messages.bundle([messages.encode(self.generator.make(kind))])
            victim.inbox.append((sender.key, packet))
            self.kinds[kind] += 1
        self.receivers[stage_of(victim.core), self._relation(victim, sender)] += count
        self._world.wake(victim)

    def _relation(self, victim, sender):
        replicas = victim.core.lifecycle.replicas
        if sender is self._stranger:
            return "stranger"
        if stage_of(victim.core) == "founding":
            return "member"
        return "member" if any(sender.key in r.roster.keys for r in replicas.live) else "neighbour"


def play(seed, rate=0.25):
    """Founding, joins, a revocation, a leave and broadcasts under attack, and then rest."""
    run = Run(seed, Params(8), traffic=False)
    world, liars = run.world, set()
    world.verify = trusting(world.verify, liars)
    liar = world.found(FOUNDERS)[-1]
    stranger = world.join([])
    world.crash(stranger)
    for host in (liar, stranger):
        host.honest = False
        liars.add(host.key)
    injector = Injector(world, liar, stranger, seed, rate)
    world.observers.append(injector)
    # Signing nonsense soon gets a member banned, so the seed says from which step on it does.
    for step in range(8):
        injector.generator.signs = step >= seed % 8
        if step == 0:
            assert world.run_until(lambda: len(world.members()) >= FOUNDERS - 1, 60_000)
        elif step in (2, 4):
            world.join(world.members()[:2])
        elif step == 5:
            world.members()[0].core.revoke(world.authority.revoke(Identity(b"r" * 32).key))
        elif step == 6:
            world.leave(world.members()[-1])
        run.delivery.broadcast(world.random.choice(world.members()))
        world.run(350)
    world.observers.remove(injector)
    # Its own core has not heard what was said in its name, and could not tell that it is out.
    world.crash(liar)
    run.settle()
    run.delivery.broadcast(world.members()[0])
    run.settle()
    assert len(world.members()) == FOUNDERS
    return injector


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz.senseless", description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0, help="the first")
    args = parser.parse_args()
    end, seed, sent, outcomes = time.monotonic() + args.seconds, args.seed, 0, Counter()
    while not outcomes or time.monotonic() < end:
        try:
            sent += play(seed).kinds.total()
            outcomes["passed"] += 1
        except AssumptionBroken:
            outcomes["skipped"] += 1
        except Exception:  # noqa: BLE001 - an exception out of a core is a finding like any other
            outcomes["failed"] += 1
            replay = f"python -m tests.fuzz.senseless --seed {seed} --seconds 0"
            print(f"{traceback.format_exc()}seed {seed} failed; replay: {replay}", flush=True)
        seed += 1
    print(f"senseless: {sent:,} messages in {time.process_time():.0f} s of CPU")
    print(", ".join(f"{outcomes[each]} {each}" for each in ("passed", "failed", "skipped")))
    return int(outcomes["failed"] > 0 or not outcomes["passed"])


if __name__ == "__main__":
    sys.exit(main())
