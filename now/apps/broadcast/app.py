"""NOW-Broadcast at one node: its parts, and the delivery of a batch."""

from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import cast

from now.apps.body import MAX_TOPIC, Body
from now.apps.broadcast import submissions
from now.apps.broadcast.anti_entropy import AntiEntropy, Compare
from now.apps.broadcast.fences import Fences
from now.apps.broadcast.push import AskBatch, Pusher
from now.apps.broadcast.repair import Repair, Want
from now.apps.broadcast.sender import Sender
from now.apps.broadcast.submissions import BroadcastState, Submissions, Submit
from now.apps.context import App, AppContext
from now.cluster.evidence import Statement
from now.machine.batch import MAX_PAYLOAD, Batch
from now.machine.records import BatchId
from now.runtime.allowance import Allowance
from now.runtime.notes import Broadcasts, Missed, Run
from transport.codec import unpack

_topic, _payload = itemgetter(0), itemgetter(1)


class BroadcastApp(App):
    """Sends this node's broadcasts, and delivers everyone's, with the clusters' announcements."""

    replicated = BroadcastState
    members_only = (Want, Compare, AskBatch)

    def __init__(self, node: AppContext) -> None:
        super().__init__(node)
        self.repair = Repair(node, self._deliver, self._miss)
        self.delivery_log = self.repair.delivery_log
        self.pusher = Pusher(node, self.repair)
        self.anti_entropy = AntiEntropy(node, self.repair, self._on_release)
        self.sender = Sender(node, self.anti_entropy.pacer)
        self._fences = Fences(self._ctx)
        self._allowance = Allowance(self._ctx, submissions.BROADCAST, self._ctx.timing.beat)
        pacer = self.anti_entropy.pacer
        node.delivered = self._delivered
        node.on_signed(Submit, partial(Submissions, self._ctx, self._allowance, pacer))

    def broadcast(self, topic: str, payload: bytes) -> int:
        """Queue a broadcast. Returns the number of this call, which a `Sent` note answers."""
        if len(payload) > MAX_PAYLOAD:
            raise ValueError(f"a payload is at most {MAX_PAYLOAD} bytes, not {len(payload)}")
        if len(topic) > MAX_TOPIC:
            raise ValueError(f"a topic is at most {MAX_TOPIC} characters, not {len(topic)}")
        topic.encode()  # Raises for a lone surrogate, here and not when the run is packed.
        return self.sender.queue(topic, payload)

    def send_queued(self) -> None:
        # A sender delivers its own broadcasts, so it must know where its deliveries start.
        if self.delivery_log.started:
            self.sender.send_queued()

    def last_heard(self, key: bytes, nonce: bytes) -> tuple[Statement | None, int]:
        run, seq = None, self._fences.seq(key, nonce)
        for replica in self._node.replicas:
            if (record := replica.state.members.get(key)) and record.nonce == nonce:
                run = cast(Submissions, replica.signed_items[Submit]).statement(key) or run
                seq = max(seq, record.seq)
        return run, seq

    def resume(self) -> None:
        self.sender.resume()
        self._fences.resume()

    def beat(self) -> None:
        self._allowance.sweep()
        self.repair.beat()
        self.pusher.beat()
        self.anti_entropy.beat()

    def waiting_for(self) -> str | None:
        return None if self.delivery_log.started else "its first broadcast frontier"

    def _delivered(self, origin: bytes) -> int | None:
        return self.delivery_log.delivered(origin) if self.delivery_log.started else None

    def _on_release(self) -> None:
        self.send_queued()
        for replica in self._node.replicas:
            replica.poke()

    def _deliver(self, batch: Batch, data: bytes) -> None:
        self.anti_entropy.on_delivery()
        late, note = self._fences.late(batch), self._node.note
        for place, post in enumerate(batch.posts):
            messages = unpack(Body, post.body).messages
            if incarnation := late.get(post.sender):
                note(Missed(len(messages)))
                self._node.report_incarnation(post.sender, incarnation)
                continue
            sender, seq = post.sender.hex(), post.first
            for topic, group in groupby(messages, _topic):
                payloads = tuple(map(_payload, group))
                run = Run(post.body, data, place) if seq == post.first else None
                note(Broadcasts(sender, topic, seq, payloads, run))
                seq += len(payloads)
        for announcement in batch.announcements:
            self._node.deliver(BatchId(batch.origin, batch.number), announcement)

    def _miss(self, broadcasts: int) -> None:
        self._node.note(Missed(broadcasts))
        self._node.report_gap()
