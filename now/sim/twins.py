"""The `twins` scenario, after Bano and others, "Twins: BFT Systems Made Robust".

Up to `f` keys are each run by two honest cores. Kept apart, the two equivocate, and forget what the
other has voted and locked on, though nobody has written an attack. The seed picks who proposes and
who hears whom, round by round, for one height.
"""

import random
from collections.abc import Callable
from typing import NamedTuple

from now.cluster.consensus import Step
from now.cluster.votes import PREVOTE, Decided, NewRound, Polka, Proposal, Slot, Vote, Votes
from now.membership.replica import Request
from now.runtime import quorum
from now.runtime.settings import Params, Timing
from now.sim.packets import slot_of
from now.sim.run import Run
from now.sim.world import Host

SIZES = (4, 4, 4, 5, 6, 7, 7, 10)
TIMING = Timing(grace=30, propose=100, resend=250)

_ROUNDS = 5
_ATTACK = 2_500
"""Milliseconds. Rounds that have a quorum are through in less."""


class Partition(NamedTuple):
    """A split of the cores into two sides."""

    side: frozenset[Host]
    """One of the two."""
    heard: frozenset[Host] = frozenset()
    """Those whose messages reach the other side too. They still hear only their own."""

    def passes(self, sender: Host, receiver: Host) -> bool:
        return sender in self.heard or (sender in self.side) == (receiver in self.side)


class Round(NamedTuple):
    """The partition in force at each step of one round."""

    proposal: Partition
    prevotes: Partition
    precommits: Partition

    def at(self, step: Step) -> Partition:
        if step is Step.PROPOSE:
            return self.proposal
        return self.prevotes if step is Step.PREVOTE else self.precommits


class Twins:
    """Attacks one height of one cluster, then heals the network and requires progress."""

    def __init__(self, seed: int, nodes: int | None, size: int | None = None) -> None:
        """There is one cluster, of `size` or else of `nodes`."""
        self._dice = random.Random(f"twins {seed}")
        self._size = size or max(4, nodes or SIZES[seed % len(SIZES)])
        self.run = Run(seed, Params(self._size), TIMING)
        self._pairs: list[tuple[Host, Host]] = []
        self._rounds: list[Round] = []
        self._slot: Slot | None = None

    def play(self, progress: Callable[[str], None]) -> None:
        run, world = self.run, self.run.world
        self._start()
        progress(f"{len(self._pairs)} twinned keys in a roster of {self._size}")
        self._rounds = [self._round() for _ in range(_ROUNDS)]
        world.message_filter = self._passes
        # Each core knows of its own broadcast only, so no two proposers propose the same block.
        for host in (*world.hosts.values(), *world.twins.values()):
            run.delivery.broadcast(host)
        world.run(_ATTACK)
        progress(f"healing after {world.now // 1000} virtual seconds")
        run.settle()
        for host in world.members():
            run.delivery.broadcast(host)
        run.settle()

    def _start(self) -> None:
        """Proposers take turns, so the height and the twinned keys decide who proposes when."""
        run, world, dice = self.run, self.run.world, self._dice
        (hosts,) = world.arrange([[None] * self._size])
        run.settle()
        for _ in range(dice.randrange(3)):
            run.delivery.broadcast(hosts[0])
            run.settle()
        world.run(TIMING.grace)
        replica = hosts[0].core.lifecycle.current
        assert replica
        self._slot = Slot(replica.roster.cluster, replica.roster.epoch, replica.log.height)
        f = quorum.tolerated(self._size)
        early = range(min(self._size, f + 2))
        for round in dice.sample(early, dice.choice([f, f, dice.randint(1, f)])):
            proposer, _ = replica.roster.peer(replica.log.height + round)
            host = world.hosts[proposer]
            self._pairs.append((host, world.twin(host)))
        world.run(TIMING.grace)

    def _round(self) -> Round:
        """Half of the rounds have one partition. In the others it changes from step to step."""
        dice = self._dice
        if dice.random() < 0.5:
            return Round(*[self._partition()] * 3)
        whole = Partition(frozenset())
        proposal, prevotes, precommits = [
            whole if dice.random() < chance else self._partition() for chance in (0.3, 0.5, 0)
        ]
        honest = self.run.world.honest()
        heard = frozenset(dice.sample(honest, dice.randint(0, len(honest) // 2)))
        return Round(proposal, prevotes, precommits._replace(heard=heard))

    def _partition(self) -> Partition:
        """Twins are on different sides. The honest are halved, or split at any other point."""
        dice, honest = self._dice, self.run.world.honest()
        count = dice.choice([len(honest) // 2, dice.randint(0, len(honest) // 2)])
        return Partition(frozenset([*dice.sample(honest, count), *map(dice.choice, self._pairs)]))

    def _passes(self, sender: Host, receiver: Host, message: object) -> bool:
        match message:
            case Request():
                return False
            case Proposal():
                round, step = message.round, Step.PROPOSE
            case Vote():
                round = message.round
                step = Step.PREVOTE if message.kind == PREVOTE else Step.PRECOMMIT
            case Votes():
                round, step = 0, Step.PREVOTE if message.kind == PREVOTE else Step.PRECOMMIT
            case NewRound():
                round, step = message.round - 1, Step.PRECOMMIT
            case Polka():
                round, step = message.proof.round, Step.PREVOTE
            case Decided():  # Or else the first decision would end the attack.
                return message.slot != self._slot
            case _:
                return True
        if slot_of(message) != self._slot or round >= len(self._rounds):
            return True
        return self._rounds[round].at(step).passes(sender, receiver)
