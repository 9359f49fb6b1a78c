"""Checks what only packets show: writes before sends, majority acceptance, and no early coin.

It decodes every packet and keeps every cluster message, so the largest runs go without it.
"""

from collections import defaultdict
from weakref import WeakKeyDictionary

from now.cluster.attestation import subject_of
from now.cluster.rand_num import Reveal
from now.cluster.sending import Attested, Envelope, era_of
from now.cluster.votes import Vote
from now.core import Core, Output
from now.machine.records import Ack, Decision, Hop, Offer, Return
from now.runtime.recovered import Path
from now.runtime.wire import digest, items
from now.sim.checks import Violation, name
from now.sim.checks.history import History
from now.sim.packets import cluster_messages_in, messages_in, slot_of
from now.sim.world import Host, World
from transport.codec import Malformed, pack


class Traffic:
    """Compares what each host sends with what it has stored, and logged items with packets."""

    def __init__(self, world: World, history: History) -> None:
        self._history = history
        self._world = world
        # Kept through restarts and lost disks. Every vote that is sent must be the one in here.
        self._durable: defaultdict[Host, dict[Path, bytes]] = defaultdict(dict)
        # For each target and digest: by source cluster, who said it and in which epoch.
        self._said: defaultdict[tuple[bytes, bytes], dict[bytes, set[tuple[bytes, int]]]]
        self._said = defaultdict(dict)
        self._digests: defaultdict[object, set[bytes]] = defaultdict(set)  # By statement.
        self._told_itself: WeakKeyDictionary[Core, list[Envelope | Attested]] = WeakKeyDictionary()
        world.on_core.append(self._tap)
        history.on_item.append(self._on_item)

    def observe(self, host: Host, output: Output) -> None:
        durable = self._durable[host]
        for path, value in output.writes:
            if value and "vote" in path and durable.setdefault(path, value) != value:
                raise Violation(f"{name(host.key)} cast two votes at {path}")
            if path[-1] == "block":
                durable[path] = b""
        told_itself = self._told_itself[host.core]
        while told_itself:
            self._on_said(host, told_itself.pop())
        packets = dict.fromkeys(packet.data for packet in output.packets)
        for message in (each for data in packets for each in messages_in(data)):
            if isinstance(message, Envelope | Attested):
                self._on_said(host, message)
            elif not host.honest:
                continue
            elif isinstance(message, Vote):
                self._on_vote(host, message)
            elif isinstance(message, Reveal) and (*message.slot, "block") not in durable:
                raise Violation(f"{name(host.key)} revealed a share before its block was committed")

    def _tap(self, core: Core) -> None:
        """A node that was in the source, and is in the target, tells itself with no packet."""
        key, handlers = core._ctx.key, dict(core._ctx._handlers)
        told_itself = self._told_itself[core] = []

        def tapped(sender: bytes, message: Envelope | Attested) -> None:
            if sender == key:
                told_itself.append(message)
            handlers[type(message)](sender, message)

        core._ctx.on(Envelope, tapped)
        core._ctx.on(Attested, tapped)

    def _on_vote(self, host: Host, vote: Vote) -> None:
        if roster := self._history.rosters.get((vote.cluster, vote.epoch)):
            own = roster.keys[vote.voter] == host.key
        else:
            own = host.founder is not None and host.founder.founder == vote.voter
        path = (*slot_of(vote), "vote", vote.round, vote.kind)
        if own and self._durable[host].get(path) != pack(vote):
            raise Violation(f"{name(host.key)} sent a vote that it had not persisted")

    def _on_said(self, host: Host, said: Envelope | Attested) -> None:
        whole = cluster_messages_in(said)
        for data in whole:
            try:
                message = items.decode(data)
            except Malformed:
                if host.honest:
                    raise Violation(f"{name(host.key)} relayed a malformed message") from None
                continue
            self._digests[_statement(message)].add(digest(data))
        names = [*map(digest, whole), *(said.digests if isinstance(said, Envelope) else ())]
        keys = [host.key, *(self._signers(said) if isinstance(said, Attested) else ())]
        for each in names:
            speakers = self._said[said.target, each].setdefault(said.source, set())
            speakers.update((key, said.epoch) for key in keys)

    def _signers(self, attested: Attested) -> list[bytes]:
        if (roster := self._history.rosters.get((attested.source, attested.epoch))) is None:
            return []
        subject = subject_of(
            roster, (attested.target, era_of(attested.known), digest(attested.message))
        )
        network = self._world.authority.admission.network
        return [
            roster.keys[index]
            for index, signature in attested.signatures
            if index < roster.size
            and self._world.verify(roster.keys[index], network, b"attest", subject, signature)
        ]

    def _on_item(self, cluster: bytes, item: object) -> None:
        if not isinstance(item, Hop | Offer | Decision | Ack):
            return
        if isinstance(item, Hop) and item.hops == 0:
            return  # It ended where its leg began.
        tallies = (self._said[cluster, said] for said in self._digests[_statement(item)])
        for source, speakers in (each for tally in tallies for each in tally.items()):
            keys = {key for key, _ in speakers}
            for _, epoch in speakers:
                roster = self._history.rosters.get((source, epoch))
                if roster and 2 * roster.among(keys) > roster.size:
                    return
        kind = type(item).__name__
        raise Violation(f"{name(cluster)} logged a {kind} that no cluster's majority had sent")


def _statement(message: object) -> object:
    """A cluster message without the parts that change between its arrival and the block."""
    if isinstance(message, Hop):
        return message._replace(trail=())
    return message.offer if isinstance(message, Return) else message
