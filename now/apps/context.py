"""What the applications share: open calls, members' petitions, and the routing of parcels."""

from collections import Counter
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeVar

from pydantic import Field

from now.membership.lifecycle import Tenancy
from now.membership.replica import Seat
from now.runtime.context import Context
from now.runtime.notes import Answer, Note
from now.runtime.wire import Id, items, messages

_T = TypeVar("_T")

ALLOWANCE = 256
"""What one member may ask of another in a beat. A petition costs 1, and its work may cost more."""


@messages.tag(70)
class Petition(NamedTuple):
    """A member's own item, for its cluster's log."""

    cluster: Id
    item: Annotated[bytes, Field(max_length=2048)]
    proof: Annotated[bytes, Field(max_length=8192)] = b""


class Desk:
    def __init__(self, ctx: Context, tenancy: Tenancy, note: Callable[[Note], None]) -> None:
        self.open: set[int] = set()
        """The calls that still want an answer. Any other is dropped when it is next seen."""
        self.note = note
        self._ctx = ctx
        self._tenancy = tenancy
        self._calls = 0
        self._spent: Counter[bytes] = Counter()
        self._petitions: dict[type, Callable[[Seat, Any, bytes], None]] = {}
        self._parcels: dict[type, Callable[[Seat, Any], None]] = {}
        self._words: dict[type, Callable[[Any], None]] = {}
        ctx.on(Petition, self._on_petition)

    def call(self) -> int:
        self._calls += 1
        self.open.add(self._calls)
        return self._calls

    def answer(self, call: int, result: object) -> None:
        if call in self.open:
            self.open.remove(call)
            self.note(Answer(call, result))

    def petition(self, item: object, proof: bytes = b"") -> None:
        if home := self._tenancy.home:
            petition = Petition(home.roster.cluster, items.encode(item), proof)
            self._ctx.multicast(home.roster.peers(), petition)

    def on_petition(self, kind: type[_T], handler: Callable[[Seat, _T, bytes], None]) -> None:
        self._petitions[kind] = handler

    def on_parcel(self, kind: type[_T], handler: Callable[[Seat, _T], None]) -> None:
        """For what a cluster says to one in which this node has, or has just had, a seat."""
        self._parcels[kind] = handler

    def on_word(self, kind: type[_T], handler: Callable[[_T], None]) -> None:
        """For what a cluster says to this node."""
        self._words[kind] = handler

    def route(self, seat: Seat | None, parcel: object) -> None:
        if seat and (handler := self._parcels.get(type(parcel))):
            handler(seat, parcel)
        elif not seat and (listener := self._words.get(type(parcel))):
            listener(parcel)

    def say(self, seat: Seat, target: bytes, parcel: object) -> None:
        self._tenancy.acceptance.say(seat.courier.speaker, target, parcel)

    def shared_seat(self, cluster: bytes, peer: bytes) -> Seat | None:
        seat = self._tenancy.seats.latest(cluster)
        return seat if seat and peer in seat.roster.keys else None

    def charge(self, member: bytes, cost: int) -> bool:
        """Each member has its own allowance, so none can crowd out another."""
        self._spent[member] += cost
        return self._spent[member] <= ALLOWANCE

    def beat(self) -> None:
        self._spent.clear()

    def _on_petition(self, sender: bytes, petition: Petition) -> None:
        seat = self.shared_seat(petition.cluster, sender)
        if seat and self.charge(sender, 1):
            item = items.decode(petition.item)
            handler = self._petitions.get(type(item))
            if handler and isinstance(item, tuple) and item[0] == sender:
                handler(seat, item, petition.proof)
            else:
                self._ctx.blame(sender, "made a request that is not its own")
