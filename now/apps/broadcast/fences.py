"""A sender's order, where batches cannot keep it.

A batch waits for the one that holds its sender's post before. That fails if the batch between them
was skipped, or if the sender lost its seat and cannot say which held its last. So each post is also
a fence: an earlier one that comes after it is too late, and counts as a gap.
"""

from typing import NamedTuple

from now.machine.batch import AnnouncementKind, Batch
from now.machine.records import Incarnation
from now.runtime.context import Context
from transport.codec import pack, unpack

_SENDERS = 16_384


class _Fence(NamedTuple):
    nonce: bytes
    """A node that has lost its state has another, and numbers its broadcasts afresh."""
    incarnation: Incarnation
    seq: int


class Fences:
    """The latest post of each sender that this node has delivered."""

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._fences: dict[bytes, _Fence] = {}  # The oldest comes first.

    def resume(self) -> None:
        for (sender,), data in self._ctx.recovered.take("fence").items():
            assert isinstance(sender, bytes)
            self._fences[sender] = unpack(_Fence, data)

    def seq(self, sender: bytes, nonce: bytes) -> int:
        """The first number of the sender's latest post, or 0 if none is known under this nonce."""
        fence = self._fences.get(sender)
        return fence.seq if fence and fence.nonce == nonce else 0

    def late(self, batch: Batch) -> dict[bytes, Incarnation]:
        """The senders whose posts in the next batch are too late, each with its incarnation."""
        late, firsts = {}, {post.sender: post.first for post in batch.posts}
        for kind, sender, incarnation, nonce, _ in batch.announcements:
            if kind != AnnouncementKind.POSTED or incarnation is None or sender not in firsts:
                continue
            fence, last = _Fence(nonce, incarnation, firsts[sender]), self._fences.get(sender)
            if last and last.nonce == nonce and last >= fence:
                late[sender] = last.incarnation
            else:
                self._put(sender, fence)
        return late

    def _put(self, sender: bytes, fence: _Fence) -> None:
        self._fences.pop(sender, None)
        self._fences[sender] = fence
        self._ctx.persist_later(("fence", sender), pack(fence))
        if len(self._fences) > _SENDERS:
            oldest = next(iter(self._fences))
            del self._fences[oldest]
            self._ctx.persist_later(("fence", oldest), None)
