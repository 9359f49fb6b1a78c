"""Bootstrap: how a node that needs a seat finds a working cluster to ask.

A newcomer asks its seeds, and believes what most of them agree on (see `Seeds`). A node that has
been a member also asks members of the rosters that it knows, and believes of them only what it can
verify. It goes back to its seeds' word as a last resort. Only a member of a working cluster
names one, so nobody gives up a seat for a cluster that is no better off. Any other says why not.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import Annotated, NamedTuple

from pydantic import Field

from now.cluster.roster_store import RosterStore
from now.machine.records import NO_ID, Attempt
from now.membership.reach import by_digest
from now.membership.replicas import Replicas
from now.membership.seeds import Excuse, Seeds
from now.membership.sightings import Sightings
from now.runtime.context import Context, Repeater
from now.runtime.roster import Roster
from now.runtime.wire import Id, messages

MAX_NEIGHBORS = 24
_PEERS = 2
# When a partition heals, others answer before this node has noticed that its own cluster is back.
_HESITATION_BEATS = 3


@messages.tag(50)
class SeedRequest(NamedTuple):
    challenge: Id
    founder: bool


@messages.tag(51)
class SeedReply(NamedTuple):
    challenge: Id
    roster: Roster
    attempt: Attempt
    """The greatest that the seed has lately heard of for the node that asks."""
    neighbors: Annotated[tuple[Roster, ...], Field(max_length=MAX_NEIGHBORS)] = ()
    """The latest rosters of the clusters that the sender's own has working links to."""


@messages.tag(53)
class SeedRefusal(NamedTuple):
    """The node that asks is banned."""

    challenge: Id


@messages.tag(54)
class SeedExcuse(NamedTuple):
    """The sender has no working cluster to name."""

    challenge: Id
    member: bool
    """Whether it has ever had a seat."""


class Mode(Enum):
    """Who is looking, which decides whom it believes."""

    NEWCOMER = auto()
    FOUNDER = auto()
    """It asks for a seat only if most of its seeds are members already, and agree."""
    RETURNING = auto()
    """It has verified rosters, and trusts those before its seeds."""
    LEFT_BEHIND = auto()
    """Its own cluster works, but alone. It goes only to one that it cannot verify."""


class Bootstrap:
    """One search at a time, from `start` until a cluster is found or `stop` is called."""

    def __init__(
        self,
        ctx: Context,
        roster_store: RosterStore,
        replicas: Replicas,
        seeds: list[str],
        on_found: Callable[[bytes, int], None],
    ) -> None:
        """`on_found` gets a cluster, and an attempt of this node that its seeds have heard of."""
        self.active = False
        self.refused = False
        self.overtaken_at: int | None = None
        """When a seed last named a roster later than the one in which this node was alone.

        It is forgotten if none does so again for `suspect` of searching.
        """
        self.sightings = Sightings(ctx)
        self.on_members: Callable[[int], None] = lambda _: None
        """For a founder: told how many of its seeds are in a network already."""
        self.passed_over: set[str] = set()
        """Seeds that have just made an excuse, for the driver. A name may have other nodes."""
        self._refusers: set[bytes] = set()
        self._sighted_at: int | None = None
        self._ctx = ctx
        self._roster_store = roster_store
        self._replicas = replicas
        self._on_found = on_found
        self._seeds = Seeds(ctx, seeds, strict=lambda: self._founder or bool(self._known()))
        self._mode = Mode.NEWCOMER
        self._answers: dict[bytes, set[bytes]] = {}  # Members of verified rosters, by cluster.
        self._asked_all: set[bytes] = set()
        self._first_answer: int | None = None
        self._seed_answer: int | None = None
        self._ticker = Repeater(ctx, self._tick)
        ctx.on(SeedReply, self._on_reply)
        ctx.on(SeedRefusal, self._on_refusal)
        ctx.on(SeedExcuse, self._on_excuse)

    @property
    def seeds_only(self) -> bool:
        return self.active and self._mode is Mode.LEFT_BEHIND

    @property
    def _founder(self) -> bool:
        return self._mode is Mode.FOUNDER

    @property
    def _returning(self) -> bool:
        return self._mode in (Mode.RETURNING, Mode.LEFT_BEHIND)

    @property
    def has_seeds(self) -> bool:
        return bool(self._seeds.addresses)

    def unheard(self) -> list[str]:
        return self._seeds.unheard if self.active else []

    def excuses(self) -> list[str]:
        """Fellow founders are no members yet either."""
        return [] if self._founder else self._seeds.excuses()

    def waiting_for(self) -> str:
        if self._seeds.addresses:
            return self._seeds.waiting_for()
        if self._returning:
            return (
                "a member of a working cluster to answer; start those that are down, or set `seeds`"
            )
        return "nothing: it has no seeds, and is no founder"

    def start(self, mode: Mode) -> None:
        self.stop()
        self.active, self._mode = True, mode
        self._ticker.start()
        self._tick()

    def stop(self) -> None:
        self.active, self._first_answer, self._seed_answer = False, None, None
        self._seeds.reset()
        self._answers.clear()
        self._refusers.clear()
        self._sighted_at = None
        self._ticker.stop()

    def on_foreign(self, sender: bytes, message: object) -> None:
        """A node of another network of the same name is heard only as a seed, or by one."""
        if isinstance(message, SeedRequest):
            self._ctx.reply(sender, SeedExcuse(message.challenge, member=True))
        elif isinstance(message, SeedExcuse):
            self._on_excuse(sender, message, foreign=True)

    def _on_excuse(self, sender: bytes, message: SeedExcuse, *, foreign: bool = False) -> None:
        if self.active and message.challenge in self._seeds.addresses:
            excuse = Excuse.STALLED if message.member else Excuse.NO_MEMBER
            self._seeds.on_excuse(message.challenge, sender, Excuse.FOREIGN if foreign else excuse)
            self.passed_over.add(self._seeds.addresses[message.challenge])
            self._count_members()

    def _tick(self) -> None:
        ctx = self._ctx
        self._asked_all.clear()
        if self.overtaken_at is not None and ctx.now - self.overtaken_at > ctx.timing.suspect:
            self.overtaken_at = None
        for challenge, seed in self._seeds.addresses.items():
            ctx.send_to_seed(seed, SeedRequest(challenge, self._founder))
        # By address alone: a made-up roster must not redirect what is sent to an honest key.
        for address in self._seeds.widen():
            ctx.send_to_seed(address, SeedRequest(NO_ID, False))
        for roster in () if self.seeds_only else ctx.dice.shuffled(self._known())[:_PEERS]:
            ctx.send(*roster.peer(ctx.dice.below(roster.size)), SeedRequest(NO_ID, False))
            self._roster_store.ask(roster)

    def _known(self) -> list[Roster]:
        roster_store = self._roster_store
        clusters = roster_store.clusters() if self._returning else []
        rosters = (
            roster_store.latest(each) for each in clusters if not roster_store.dissolved(each)
        )
        return [roster for roster in rosters if roster]

    def _on_reply(self, sender: bytes, reply: SeedReply) -> None:
        ctx, roster = self._ctx, reply.roster
        if not self.active:
            return
        if not roster.well_formed or sender not in roster.keys:
            ctx.blame(sender, "named a roster that it is not in")
            return
        if not all(neighbor.well_formed for neighbor in reply.neighbors):
            ctx.blame(sender, "named a malformed roster")
            return
        self._ticker.reset()  # It backs off only while nobody answers.
        named = by_digest(roster, *reply.neighbors)
        self._seeds.hear(sender, named)
        verified = self._returning and self._roster_store.latest(roster.cluster) == roster
        if reply.challenge in self._seeds.addresses and self._has_overtaken(roster):
            self.overtaken_at = ctx.now
        elif self.seeds_only and (verified or self._replicas.latest(roster.cluster)):
            return
        if verified:
            if self._works(roster, sender) and self._has_waited():
                self.stop()
                self._on_found(roster.cluster, 0)
            return
        self._roster_store.compare(sender, roster.cluster, roster.epoch)
        if reply.challenge in self._seeds.addresses:
            self._seeds.on_reply(reply.challenge, sender, roster, reply.attempt, named)
            self._count_members()
        has_looked = self._has_looked_for_copies(roster, *reply.neighbors)
        if self._turns_to_seeds() and has_looked and (agreed := self._seeds.agreed()):
            self._start_afresh(*agreed)

    def _has_overtaken(self, roster: Roster) -> bool:
        return any(
            own.log.held
            and own.roster.size == 1
            and not own.state.links
            and (roster.cluster != own.roster.cluster or roster.epoch > own.roster.epoch)
            for own in self._replicas.live
        )

    def _count_members(self) -> None:
        if self.active and self._founder:
            self.on_members(self._seeds.members)

    def _has_looked_for_copies(self, *rosters: Roster) -> bool:
        """Joining would unseat one. So if a roster has this key elsewhere, wait a beat for that."""
        ctx = self._ctx
        for roster in rosters:
            if (address := dict(roster.peers()).get(ctx.key, ctx.address)) != ctx.address:
                self.sightings.see(address)
                self._sighted_at = ctx.now if self._sighted_at is None else self._sighted_at
        return self._sighted_at is None or ctx.now - self._sighted_at >= ctx.timing.beat

    def _start_afresh(self, roster: Roster, attempt: int) -> None:
        # The seeds may have made it all up, so the node must be of no use to them in a real seat.
        # Only the arbiter's is worth that risk.
        for replica in [each for each in self._replicas.live if not self._replicas.is_needed(each)]:
            self._replicas.give_up(replica)
        self._roster_store.clear(but={needed.cluster for needed in self._replicas.needed()})
        self._roster_store.trust(roster)
        self.stop()
        self._on_found(roster.cluster, attempt)

    def _works(self, roster: Roster, sender: bytes) -> bool:
        """Whether more than `f` members, and so an honest one, have answered for this roster."""
        if self._roster_store.dissolved(roster.cluster):
            return False
        answers = self._answers.setdefault(roster.cluster, set())
        answers.intersection_update(roster.keys)
        answers.add(sender)
        if len(answers) <= roster.f and roster.cluster not in self._asked_all:
            self._asked_all.add(roster.cluster)
            self._ctx.multicast(roster.peers(), SeedRequest(NO_ID, False))
        return len(answers) > roster.f

    def _has_waited(self) -> bool:
        if self._first_answer is None:
            self._first_answer = self._ctx.now
        waited = self._ctx.now - self._first_answer >= _HESITATION_BEATS * self._ctx.timing.beat
        return waited or all(replica.healthy for replica in self._replicas.live)

    def _on_refusal(self, sender: bytes, refusal: SeedRefusal) -> None:
        """A refusal is believed on the same terms as a roster."""
        if not self.active:
            return
        if known := self._known():
            if self._roster_store.names(sender):
                self._refusers.add(sender)
                self.refused |= any(roster.among(self._refusers) > roster.f for roster in known)
        elif refusal.challenge in self._seeds.addresses:
            self._seeds.on_refusal(refusal.challenge, sender)
            self.refused |= self._seeds.most_refuse

    def _turns_to_seeds(self) -> bool:
        ctx = self._ctx
        if not self._known():
            return True
        if self._seeds.most_answered and self._seed_answer is None:
            self._seed_answer = ctx.now
        # A cluster that this node can verify has a long head start over the seeds.
        return self._seed_answer is not None and ctx.now - self._seed_answer >= ctx.timing.join
