"""Where applications plug into a node's membership, which knows none of them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from now.cluster.evidence import Statement
from now.machine.batch import Batch
from now.machine.records import BatchId, Member
from now.runtime.roster import Roster

if TYPE_CHECKING:
    from now.membership.replica import Replica


class SignedItems(Protocol):
    """One replica's queue for a kind of item that members sign.

    Such an item proves itself, so it skips the mempool's round of echoes. A block holds at most one
    of each kind from each signer.
    """

    def signer(self, item: Any) -> bytes: ...

    def payload(self, item: Any) -> bytes:
        """The part that is stored again after the block, such as in its batch."""

    def add(self, item: Any, data: bytes) -> None:
        """The signer has sent this item, encoded as `data`."""

    def has_work(self) -> bool:
        """Whether a block is called for. Every member asks this often, and proposers `ready`."""

    def ready(self) -> list[bytes]:
        """The items to propose."""

    def is_genuine(self, item: Any, data: bytes) -> bool | None:
        """None if this node cannot tell yet."""

    def on_commit(self, item: Any) -> None: ...

    def enter(self, roster: Roster) -> None:
        """A new epoch has begun."""

    def stop(self) -> None: ...


@dataclass(slots=True)
class Hooks:
    """Handlers, by the type of what they handle. `now.apps.context.AppContext` fills these in."""

    cluster_messages: dict[type, Callable[["Replica", Any], None]] = field(default_factory=dict)
    node_messages: dict[type, Callable[[Any], None]] = field(default_factory=dict)
    outputs: dict[type, Callable[["Replica", Any], None]] = field(default_factory=dict)
    beliefs: dict[type, Callable[[Any], None]] = field(default_factory=dict)
    signed_items: dict[type, Callable[["Replica"], SignedItems]] = field(default_factory=dict)
    audits: list[Callable[["Replica"], None]] = field(default_factory=list)

    def on_belief(self, item: object) -> None:
        if handler := self.beliefs.get(type(item)):
            handler(item)


class Listener(Protocol):
    """What membership needs of broadcast, which carries its announcements."""

    def on_batch(self, roster: Roster, batch: Batch) -> None:
        """A roster that this node is in has committed a batch."""

    def on_record(self, record: Member) -> None:
        """A cluster has committed this record of this node. It may be an old one."""

    def on_seated(self, predecessor: Roster | None) -> None:
        """This node has a new seat, from the roster given or from the founding."""

    def on_change(self) -> None:
        """A block has been applied, or the node's current replica may have changed."""

    def last_sent(self) -> tuple[int, BatchId | None]:
        """The number of this node's last broadcast, and the last batch known to hold one."""

    def is_behind(self, record: Member) -> bool:
        """Whether this node has had broadcasts committed that the record does not count."""

    def has_forgotten_broadcasts(self) -> bool:
        """Whether its record counts broadcasts that this node does not know it has signed."""

    def last_heard(self, key: bytes, nonce: bytes) -> tuple[Statement | None, int]:
        """Another node's latest run that is held here, and its greatest committed number."""

    def forgotten_in(self, run: Statement) -> int:
        """The last number of a run that this node has signed and does not know of, or else 0."""

    def skip_broadcasts(self, seq: int) -> None:
        """Never sign for these numbers, nor for any that the node's record counts."""

    def is_needed(self) -> bool:
        """Whether this node, which is leaving, holds something that it has yet to hand on."""

    def has_delivered(self, batch_id: BatchId) -> bool: ...

    def clusters(self) -> int:
        """About how many the network has."""
