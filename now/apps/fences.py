"""A sender's order across its admissions.

A node that has lost its seat cannot always say which batch holds its last broadcast, and then its
next does not wait for that one. Instead the first post under the new ticket is a fence: a post
under an earlier ticket that comes after it is too late, and counts as a gap.
"""

from typing import NamedTuple

from now.cluster.context import Context
from now.membership.records import Ticket
from now.membership.stream import POSTED, RESUMED, Batch
from transport.codec import pack, unpack

_SENDERS = 16_384


class _Fence(NamedTuple):
    nonce: bytes
    """A node that has lost its state has another, and numbers its broadcasts afresh."""
    ticket: Ticket


class Fences:
    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._fences: dict[bytes, _Fence] = {}  # The oldest comes first.

    def resume(self) -> None:
        for (sender,), data in self._ctx.memory.take("fence").items():
            assert isinstance(sender, bytes)
            self._fences[sender] = unpack(_Fence, data)

    def late(self, batch: Batch) -> dict[bytes, Ticket]:
        """The senders whose posts in the next batch are too late, each with its later ticket."""
        late = {}
        for kind, sender, ticket, nonce in batch.news:
            if kind not in (POSTED, RESUMED) or ticket is None:
                continue
            fence = self._fences.get(sender)
            if fence and fence.nonce == nonce and fence.ticket > ticket:
                late[sender] = fence.ticket
            elif kind == RESUMED:
                self._put(sender, _Fence(nonce, ticket))
        return late

    def _put(self, sender: bytes, fence: _Fence) -> None:
        self._fences.pop(sender, None)
        self._fences[sender] = fence
        self._ctx.persist(("fence", sender), pack(fence))
        if len(self._fences) > _SENDERS:
            oldest = next(iter(self._fences))
            del self._fences[oldest]
            self._ctx.persist(("fence", oldest), None)
