"""Checks what only packets show: writes before sends, majority acceptance, and no early coin.

It decodes every packet and keeps every cluster message, so the largest runs go without it.
"""

from collections import defaultdict
from weakref import WeakKeyDictionary

from now.cluster.acceptance import Envelope
from now.cluster.consensus import Vote
from now.cluster.rand_num import Reveal
from now.core import Core, Output
from now.machine.records import Ack, Decision, Hop, Offer, Return
from now.runtime.recovered import Path
from now.runtime.wire import digest, items
from now.sim.checks import Violation, name
from now.sim.checks.history import History
from now.sim.packets import messages_in, slot_of
from now.sim.world import Host, World
from transport.codec import Malformed, pack


class Traffic:
    """Compares what each host sends with what it has stored, and logged items with packets."""

    def __init__(self, world: World, history: History) -> None:
        self._history = history
        # Kept through restarts and lost disks. Every vote that is sent must be the one in here.
        self._durable: defaultdict[Host, dict[Path, bytes]] = defaultdict(dict)
        # For each target and digest: by source cluster, who said it and in which epoch.
        self._said: defaultdict[tuple[bytes, bytes], dict[bytes, set[tuple[bytes, int]]]]
        self._said = defaultdict(dict)
        self._digests: defaultdict[object, set[bytes]] = defaultdict(set)  # By statement.
        self._told_itself: WeakKeyDictionary[Core, list[Envelope]] = WeakKeyDictionary()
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
            self._on_envelope(host, told_itself.pop())
        packets = dict.fromkeys(packet.data for packet in output.packets)
        for message in (each for data in packets for each in messages_in(data)):
            if isinstance(message, Envelope):
                self._on_envelope(host, message)
            elif not host.honest:
                continue
            elif isinstance(message, Vote):
                self._on_vote(host, message)
            elif isinstance(message, Reveal) and (*message.slot, "block") not in durable:
                raise Violation(f"{name(host.key)} revealed a share before its block was committed")

    def _tap(self, core: Core) -> None:
        """A node that was in the source, and is in the target, tells itself with no packet."""
        key, receive = core._ctx.key, core._ctx._handlers[Envelope]
        told_itself = self._told_itself[core] = []

        def tapped(sender: bytes, envelope: Envelope) -> None:
            if sender == key:
                told_itself.append(envelope)
            receive(sender, envelope)

        core._ctx.on(Envelope, tapped)

    def _on_vote(self, host: Host, vote: Vote) -> None:
        if roster := self._history.rosters.get((vote.cluster, vote.epoch)):
            own = roster.keys[vote.voter] == host.key
        else:
            own = host.founder is not None and host.founder.founder == vote.voter
        path = (*slot_of(vote), "vote", vote.round, vote.kind)
        if own and self._durable[host].get(path) != pack(vote):
            raise Violation(f"{name(host.key)} sent a vote that it had not persisted")

    def _on_envelope(self, host: Host, envelope: Envelope) -> None:
        for data in envelope.messages:
            try:
                message = items.decode(data)
            except Malformed:
                if host.honest:
                    raise Violation(f"{name(host.key)} relayed a malformed message") from None
                continue
            self._digests[_statement(message)].add(digest(data))
        for said in (*map(digest, envelope.messages), *envelope.digests):
            speakers = self._said[envelope.target, said]
            speakers.setdefault(envelope.source, set()).add((host.key, envelope.epoch))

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
