"""One node's copy of the rows: on disk, and fetched from other nodes when it is out of date.

A node keeps its copy when it moves out of the arbiter. If it comes back it fetches only what has
changed, and a recovery may need what it has.
"""

from collections.abc import Callable, Iterable

from now.apps.context import AppContext
from now.apps.reads.app import ReadsApp
from now.apps.reads.download import Download, Source
from now.apps.store.execution import Execution
from now.apps.store.records import Contents, Update
from now.apps.store.segments import Segments
from now.apps.store.tree import EMPTY, Delta, Tree, digests_in, name_of
from now.runtime.blob_cache import BlobCache
from transport.codec import Malformed, unpack

_REPLACED_BYTES = 16 * 2**20
_REPLACED_BEATS = 10
_BACKLOG_BYTES = 32 * 2**20


def replay(tree: Tree, update: Update) -> Execution:
    """Run an update that a quorum has checked."""
    contents = unpack(Contents, update.contents)
    execution = Execution(tree, update.number, contents.banned)
    for notice in contents.notices:
        execution.notice(notice)
    for write in contents.writes:
        execution.write(write, write.unpacked())
    return execution


class Copy:
    """A tree that is always whole, and the *staged* leaves of the one that is being fetched."""

    def __init__(self, node: AppContext, on_fetched: Callable[[], None]) -> None:
        self.tree = Tree()
        self._ctx = node.ctx
        self._reads = node.app(ReadsApp)
        self._on_fetched = on_fetched
        self._replaced = BlobCache(_REPLACED_BYTES)  # For those who fetch as of an earlier root.
        self._segments = Segments(node.ctx)
        self._staged: dict[bytes, bytes] = {}
        self._unsaved: list[bytes] = []
        self._target: bytes | None = None
        self._backlog: list[Update] = []  # Those that have followed the target.
        self._backlog_bytes = 0
        self._sources: dict[bytes, str] = {}
        self._download: Download | None = None
        self._reads.server.lookups += [self.tree.blob, self._replaced.get]

    @property
    def heading_for(self) -> bytes | None:
        """The root that the copy will have when the fetch under way is over."""
        return self._backlog[-1].root if self._backlog else self._target

    def resume(self) -> None:
        recovered, leaves = self._ctx.recovered, self._segments.resume()
        for name in digests_in(b"".join(recovered.take("staged").values())):
            if leaf := leaves.pop(name, None):
                self._staged[name] = leaf
        if leaves:
            self.tree.apply(self.tree.delta({name_of(leaf): leaf for leaf in leaves.values()}))

    def beat(self) -> None:
        ctx = self._ctx
        if self._replaced:
            self._replaced.expire(ctx.now - ctx.patience(_REPLACED_BEATS * ctx.timing.beat))

    def commit(self, delta: Delta) -> None:
        ctx, tree = self._ctx, self.tree
        for name, blob in tree.branches(delta.buckets):
            self._replaced.put(name, blob, ctx.now)
        for name, leaf in (gone := tree.apply(delta)).items():
            self._replaced.put(name, leaf, ctx.now)
        had_staged, new = bool(self._staged), filter(None, delta.leaves.values())
        added = {name: leaf for name, leaf in new if self._staged.pop(name, None) is None}
        self._segments.change(added, list(gone))
        if had_staged:
            self._keep_staged(set())

    # Fetching: the list of buckets, then the buckets, then the leaves.

    def fetch(self, root: bytes, sources: Iterable[Source]) -> None:
        self.stop()
        self._target, self._sources = root, dict(sources)
        if root == EMPTY:
            self._on_buckets(b"")
        else:
            self._get([root], lambda top: self._get(digests_in(top), self._on_buckets))

    def add_source(self, source: Source) -> None:
        if self._download:
            self._sources.setdefault(*source)
            self._download.add([source])

    def follow(self, update: Update) -> None:
        """Keep an update to the root that the copy is `heading_for`."""
        self._backlog.append(update)
        self._backlog_bytes += len(update.contents)
        if self._backlog_bytes > _BACKLOG_BYTES:
            self.stop()

    def stop(self) -> None:
        """What has been fetched so far is kept for the next try."""
        if self._download:
            self._download.cancel()
        self._target = self._download = None
        self._backlog, self._backlog_bytes = [], 0

    def _get(self, names: list[bytes], then: Callable[[bytes], None]) -> None:
        blobs = {name: self.tree.blob(name) for name in names}
        self._start(
            [name for name, blob in blobs.items() if blob is None],
            blobs.__setitem__,
            lambda: then(b"".join(filter(None, blobs.values()))),
        )

    def _start(
        self, names: list[bytes], on_blob: Callable[[bytes, bytes], None], then: Callable[[], None]
    ) -> None:
        def on_end(complete: bool) -> None:
            (then if complete else self.stop)()

        self._download = self._reads.download(names, self._sources.items(), on_blob, on_end)

    def _on_buckets(self, joined: bytes) -> None:
        names = digests_in(joined)
        wanted = set(names)
        if not wanted.issuperset(self._staged):
            self._keep_staged(wanted)
        lacking = [n for n in names if n not in self.tree.leaves and n not in self._staged]
        self._start(lacking, self._stage, lambda: self._install(wanted))

    def _stage(self, name: bytes, leaf: bytes) -> None:
        """Stored as they come, so that no one commit holds the node up for long."""
        self._staged[name] = leaf
        self._unsaved.append(name)
        self._segments.change({name: leaf}, [])
        self._ctx.soon(self._save_staged)

    def _save_staged(self) -> None:
        if names := [name for name in self._unsaved if name in self._staged]:
            self._ctx.persist(("staged", names[0]), b"".join(names))
        self._unsaved = []

    def _keep_staged(self, wanted: set[bytes]) -> None:
        self._segments.change({}, [name for name in self._staged if name not in wanted])
        self._staged = {name: leaf for name, leaf in self._staged.items() if name in wanted}
        self._ctx.persist(("staged",), None)
        self._unsaved = list(self._staged)
        self._save_staged()

    def _install(self, wanted: set[bytes]) -> None:
        tree, target, backlog = self.tree, self._target, self._backlog
        self.stop()
        changes: dict[str, bytes | None] = {
            name: None for name in tree.names("") if tree.digest(name) not in wanted
        }
        try:
            changes |= {name_of(leaf): leaf for leaf in self._staged.values()}
            if (delta := tree.delta(changes)).root != target:
                return
            self.commit(delta)
            for update in backlog:
                if (delta := replay(tree, update).finish()).root != update.root:
                    return
                self.commit(delta)
        except Malformed:
            return  # As with a false root, it takes over `f` faulty members, or a false recovery.
        self._on_fetched()
