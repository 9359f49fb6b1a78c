"""What the applications share: open calls, members' petitions, and the routing of parcels."""

from collections import Counter
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeVar

from pydantic import Field

from now.membership.lifecycle import Lifecycle
from now.membership.replica import Replica
from now.runtime.context import Context
from now.runtime.notes import Answer, Note
from now.runtime.wire import Id, items, messages

_T = TypeVar("_T")

ALLOWANCE = 256
"""What one member may ask of another in a beat. A petition costs 1, and its work may cost more."""


@messages.tag(70)
class AppRequest(NamedTuple):
    """A member's own item, for its cluster's log."""

    cluster: Id
    item: Annotated[bytes, Field(max_length=2048)]
    proof: Annotated[bytes, Field(max_length=8192)] = b""


class AppContext:
    def __init__(self, ctx: Context, lifecycle: Lifecycle, note: Callable[[Note], None]) -> None:
        self.open: set[int] = set()
        """The calls that still want an answer. Any other is dropped when it is next seen."""
        self.note = note
        self._ctx = ctx
        self._lifecycle = lifecycle
        self._calls = 0
        self._spent: Counter[bytes] = Counter()
        self._requests: dict[type, Callable[[Replica, Any, bytes], None]] = {}
        self._messages: dict[type, Callable[[Replica, Any], None]] = {}
        self._words: dict[type, Callable[[Any], None]] = {}
        ctx.on(AppRequest, self._on_request)

    def call(self) -> int:
        self._calls += 1
        self.open.add(self._calls)
        return self._calls

    def answer(self, call: int, result: object) -> None:
        if call in self.open:
            self.open.remove(call)
            self.note(Answer(call, result))

    def request(self, item: object, proof: bytes = b"") -> None:
        if current := self._lifecycle.current:
            request = AppRequest(current.roster.cluster, items.encode(item), proof)
            self._ctx.multicast(current.roster.peers(), request)

    def on_request(self, kind: type[_T], handler: Callable[[Replica, _T, bytes], None]) -> None:
        self._requests[kind] = handler

    def on_cluster_message(self, kind: type[_T], handler: Callable[[Replica, _T], None]) -> None:
        """For what a cluster says to one in which this node has, or has just had, a seat."""
        self._messages[kind] = handler

    def on_word(self, kind: type[_T], handler: Callable[[_T], None]) -> None:
        """For what a cluster says to this node."""
        self._words[kind] = handler

    def route(self, replica: Replica | None, message: object) -> None:
        if replica and (handler := self._messages.get(type(message))):
            handler(replica, message)
        elif not replica and (listener := self._words.get(type(message))):
            listener(message)

    def say(self, replica: Replica, target: bytes, message: object) -> None:
        self._lifecycle.acceptance.say(replica.relay.speaker, target, message)

    def shared_replica(self, cluster: bytes, peer: bytes) -> Replica | None:
        replica = self._lifecycle.replicas.latest(cluster)
        return replica if replica and peer in replica.roster.keys else None

    def charge(self, member: bytes, cost: int) -> bool:
        """Each member has its own allowance, so none can crowd out another."""
        self._spent[member] += cost
        return self._spent[member] <= ALLOWANCE

    def beat(self) -> None:
        self._spent.clear()

    def _on_request(self, sender: bytes, request: AppRequest) -> None:
        replica = self.shared_replica(request.cluster, sender)
        if replica and self.charge(sender, 1):
            item = items.decode(request.item)
            handler = self._requests.get(type(item))
            if handler and isinstance(item, tuple) and item[0] == sender:
                handler(replica, item, request.proof)
            else:
                self._ctx.blame(sender, "made a request that is not its own")
