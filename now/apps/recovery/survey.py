"""Asking every node what it still has of the store and of the decided names."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from now.apps.agree.app import AgreeApp
from now.apps.agree.names import Names, SavedNames
from now.apps.context import ALLOWANCE, AppContext
from now.apps.members.app import MembersApp
from now.apps.members.table import Table
from now.apps.reads.app import ReadsApp, decoded
from now.apps.store.app import StoreApp
from now.apps.store.records import Totals
from now.runtime.context import Repeater, Timer
from now.runtime.roster import Roster
from now.runtime.wire import ID_SIZE, Count, Digest, Id, digest, messages
from transport.codec import pack

_VARIANTS = 64  # Of the names. Each may take 3 MiB.


@messages.tag(84)
class AskSalvage(NamedTuple):
    id: Id


@messages.tag(85)
class Salvage(NamedTuple):
    """What one node has. It is only that node's word."""

    id: Id
    working: bool
    """It has a seat in a cluster that works."""
    generation: Count
    number: Count
    revision: Count
    root: Digest
    """These three are of its copy of the store."""
    names: Digest
    """Of a packed `SavedNames`, which can be fetched."""
    whole: bool
    """Those are the arbiter's own, and not just the decisions that the node has heard."""


class Findings(NamedTuple):
    asked: dict[bytes, str]
    answers: dict[bytes, Salvage]
    names: dict[bytes, SavedNames]
    """By digest."""
    rosters: list[Roster]
    """Those that the asking node has verified."""


class Surveys:
    """Answers others' surveys, and runs this node's own, one at a time."""

    def __init__(self, node: AppContext, generation: Callable[[], int]) -> None:
        ctx = self._ctx = node.ctx
        self._node = node
        self._generation = generation
        self._id = b""
        self._listing = False
        self._findings = Findings({}, {}, {}, [])
        self._on_done: Callable[[Findings], None] | None = None
        self._resender = Repeater(ctx, self._ask)
        self._deadline = Timer()
        ctx.on(AskSalvage, self._on_ask)
        ctx.on(Salvage, self._on_salvage)

    @property
    def under_way(self) -> bool:
        return self._on_done is not None

    def start(self, on_done: Callable[[Findings], None]) -> None:
        self._on_done, self._listing = on_done, True
        self._node.app(MembersApp).check(self._begin)
        self.beat()

    def beat(self) -> None:
        """No list of members can be made from a cluster that does not work."""
        if self._listing and (current := self._node.current) and not current.working:
            self._begin(Table())

    def _begin(self, members: Table) -> None:
        """Also those in known rosters: the old arbiter's members may have no seats yet."""
        if not self._listing:
            return
        ctx, store, self._listing = self._ctx, self._node.roster_store, False
        rosters = [*filter(None, map(store.latest, store.clusters()))]
        asked = {key: address for roster in rosters for key, address in roster.peers()}
        asked |= {each.key: each.address for each in members.listings()}
        asked = {key: at for key, at in asked.items() if not self._node.is_banned(key)}
        self._id, self._findings = ctx.dice.token(ID_SIZE), Findings(asked, {}, {}, rosters)
        self._deadline = ctx.after(ctx.patience(ctx.timing.suspect), self._fetch_names)
        self._resender.start()
        self._ask()

    def _ask(self) -> None:
        asked, answers, *_ = self._findings
        self._ctx.multicast((p for p in asked.items() if p[0] not in answers), AskSalvage(self._id))

    def _on_salvage(self, sender: bytes, salvage: Salvage) -> None:
        asked, answers, *_ = self._findings
        if salvage.id == self._id and sender in asked and self._deadline.pending:
            answers[sender] = salvage
            if len(answers) == len(asked):
                self._fetch_names()

    def _fetch_names(self) -> None:
        self._deadline.cancel()
        self._resender.stop()
        asked, answers, names, _ = self._findings
        whole = {each.names for each in answers.values() if each.whole}
        common = Counter(each.names for each in answers.values())
        wanted = sorted(common, key=lambda name: (name not in whole, -common[name]))[:_VARIANTS]

        def on_blob(name: bytes, blob: bytes) -> None:
            if (saved := decoded(SavedNames, blob)) is not None:
                names[name] = saved

        def on_end(name: bytes, _: bool) -> None:
            wanted.remove(name)
            if not wanted:
                self._finish()

        if not wanted:
            self._finish()
        for name in list(wanted):
            sources = [(key, asked[key]) for key, each in answers.items() if each.names == name]
            self._node.app(ReadsApp).download([name], sources, on_blob, partial(on_end, name))

    def _finish(self) -> None:
        on_done, findings = self._on_done, self._findings
        self._on_done, self._findings = None, Findings({}, {}, {}, [])
        if on_done:
            on_done(findings)

    def _on_ask(self, sender: bytes, ask: AskSalvage) -> None:
        node = self._node
        if not node.charge(sender, ALLOWANCE // 2):
            return
        replica, tree = node.arbiter_replica, node.app(StoreApp).keeper.copy.tree
        if replica:
            names = pack(replica.state.app(Names).saved())
        else:
            names = pack(SavedNames(node.app(AgreeApp).decided()))
        node.app(ReadsApp).server.cache.put(digest(names), names, self._ctx.now)
        totals = tree.get(Totals, "t") or Totals()
        salvage = Salvage(
            id=ask.id,
            working=node.current is not None and node.current.working,
            generation=self._generation(),
            number=totals.number,
            revision=totals.revision,
            root=tree.root,
            names=digest(names),
            whole=replica is not None,
        )
        self._ctx.reply(sender, salvage)
