"""The initialization phase (section 3.2): founders agree on who is there, and draw the clusters.

After `discovery`, they run the clusters' own consensus and coin, with a roster of all `n` places.
Its first block names the founders, and its first coin goes to `now.machine.clusterization`. That
tolerates fewer than a third of them silent or lying.
"""

from collections.abc import Callable

from now.cluster.log import Log
from now.machine.clusterization import clusterize
from now.machine.records import FOUNDING_INCARNATION, NO_ID, Member
from now.machine.snapshot import LEGACY_VERSION
from now.machine.state import State
from now.membership.discovery import FOUNDER, Discovery, Founder
from now.membership.replicas import Replicas
from now.runtime import quorum
from now.runtime.context import Context, Timer
from now.runtime.roster import Roster
from transport.codec import unpack


class SoleFounding:
    """A sole founder that has seeds may have lost its state, so it gives them time to answer."""

    def __init__(self, ctx: Context, found: Callable[[], None]) -> None:
        self.finished_at: int | None = None
        self._ctx = ctx
        self._patience = ctx.after(ctx.timing.suspect, found)
        ctx.persist(("founder", 0), b"")  # A restart meanwhile may still found.

    def waiting_for(self) -> str:
        return "its seeds: it founds the network unless one of them is a member"

    def is_too_late(self, members: int) -> bool:
        return members > 0

    def stop(self) -> None:
        if self.finished_at is None:
            self.finished_at = self._ctx.now
            self._patience.cancel()
            self._ctx.persist(("founder",), None)


class Founding:
    """One founder's part in the founding. It is the `Machine` of the founders' log."""

    def __init__(
        self,
        ctx: Context,
        replicas: Replicas,
        me: Founder,
        seeds: list[str],
        unheard_seeds: Callable[[], list[str]],
        on_founded: Callable[[list[State]], None],
    ) -> None:
        self.finished_at: int | None = None
        self.discovery = Discovery(ctx, me, seeds, self._on_discovered)
        self._ctx = ctx
        self._replicas = replicas
        self._unheard_seeds = unheard_seeds
        self._on_founded = on_founded
        self._agreed: list[Founder] = []
        self._states: list[State] = []
        self._log: Log | None = None
        self._patience = Timer()
        self._replaying = False
        if ctx.recovered.peek(NO_ID, 0):
            self._begin()

    def waiting_for(self) -> str:
        if self._log:
            return "the founders to agree"
        found, others = self.discovery, len(self.discovery.dissenters)
        remedy = (
            f"{others} more have other settings, so give all the same `cluster_size`, `cascade`,"
            " `exchange` and `overlay`"
            if others
            else "start the others"
        )
        return f"founders: found {len(found.founders)} of {found.places}; {remedy}"

    def stop(self) -> None:
        if self.finished_at is None:
            self.finished_at = self._ctx.now
        self.discovery.stop()
        self._patience.cancel()
        if self._log:
            self._log.stop()

    @property
    def _has_heard_all(self) -> bool:
        """A seed that has yet to answer may be in a network that these founders have forgotten."""
        return self.discovery.complete and not self._unheard_seeds()

    def is_too_late(self, members: int) -> bool:
        """A seed has answered. True if more of them than may lie say that the network exists."""
        if members > quorum.tolerated(self.discovery.places):
            return True
        if self._has_heard_all and not self._log:
            self._on_discovered()
        return False

    def _on_discovered(self) -> None:
        """Begin the log when all are found, or when enough are and no more come."""
        if self.finished_at is not None:
            return
        self._patience.cancel()
        places = self.discovery.places
        if self._log:
            self._log.discover(self._roster())
        elif self._has_heard_all:
            self._begin()
        elif len(self.discovery.founders) >= places - quorum.tolerated(places):
            self._patience = self._ctx.after(self._ctx.timing.founding, self._begin)

    def _begin(self) -> None:
        self._log = self._replicas.founding = Log(self._ctx, self._roster(), 1, self)
        self._replaying = True
        self._log.resume()
        self._replaying = False
        self._replicas.replay(self._log.roster)
        self._log.poke()

    def _roster(self) -> Roster:
        """A place whose founder is unknown has no address, and a key that nobody holds."""
        peers = [(bytes(32), "")] * self.discovery.places
        for place, founder in self.discovery.founders.items():
            peers[place] = founder.certificate.key, founder.address
        keys, addresses = zip(*peers, strict=True)
        return Roster(NO_ID, 0, keys, addresses)

    # The log's `Machine`.

    def has_work(self) -> bool:
        return not self._agreed

    def propose(self) -> list[bytes]:
        records = self.discovery.records
        return [] if self._agreed else [records[place] for place in sorted(records)]

    def validate(self, records: tuple[bytes, ...]) -> bool | None:
        if self._agreed:
            return not records
        if not self.discovery.learn(records):
            return False
        founders = [unpack(Founder, data) for data in records]
        places = {founder.certificate.founder for founder in founders}
        keys = {founder.certificate.key for founder in founders}
        # A proposer may leave nobody out: it must name every founder that this one has found.
        return (
            len(places) == len(keys) == len(records)
            and places >= self.discovery.founders.keys()
            and all(founder.params == self.discovery.params for founder in founders)
        )

    def is_silent(self, key: bytes) -> bool:
        return False

    def payload(self, record: bytes) -> bytes:
        return b""

    def apply(self, records: tuple[bytes, ...]) -> None:
        self._agreed = self._agreed or [unpack(Founder, data) for data in records]

    def wants_coin(self) -> bool:
        return bool(self._agreed)

    def draw(self, coin: bytes) -> None:
        members = [
            Member(founder.certificate.key, founder.address, FOUNDING_INCARNATION, founder.nonce)
            for founder in self._agreed
        ]
        self._states = clusterize(self._agreed[0].params, members, coin)
        if not all(self.discovery.is_signed(founder, FOUNDER) for founder in self._agreed):
            for state in self._states:  # Some founders may have decided blocks before an upgrade.
                state.version = LEGACY_VERSION

    def finish(self) -> None:
        if self._states:
            self.stop()
            if not self._replaying:
                self._on_founded(self._states)
