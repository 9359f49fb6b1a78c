"""The node that submits a recovery first fetches the whole copy that the plan names.

Its holders may have gone since the plan was made, or moved on to a later root. The recovery would
then give up the old arbiter for a store that nobody has.
"""

from collections.abc import Callable, Sequence

from now.apps.context import AppContext
from now.apps.reads.app import ReadsApp
from now.apps.reads.download import Source
from now.apps.store.tree import EMPTY, digests_in

_LEVELS = 3  # The list of buckets, the buckets and the leaves.


class Rescue:
    """Keeps it in memory, and serves it to the new arbiter's members."""

    def __init__(self, node: AppContext) -> None:
        self._ctx = node.ctx
        self._reads = node.app(ReadsApp)
        self._blobs: dict[bytes, bytes] = {}
        self._needed_at = 0
        self._reads.server.lookups.append(self._serve)

    def start(self, root: bytes, sources: Sequence[Source], on_end: Callable[[bool], None]) -> None:
        """`on_end` is told whether all of it has come."""
        blobs: dict[bytes, bytes] = {}

        def fetch(names: list[bytes], level: int) -> None:
            def then(complete: bool) -> None:
                if complete and level < _LEVELS:
                    fetch(digests_in(b"".join(blobs[name] for name in names)), level + 1)
                    return
                if complete:
                    self._blobs, self._needed_at = blobs, self._ctx.now
                on_end(complete)

            self._reads.download(names, sources, blobs.__setitem__, then)

        fetch([] if root == EMPTY else [root], 1)

    def beat(self, *, needed: bool) -> None:
        """It is kept for `linger` after the recovery has taken effect, or has been given up."""
        if needed:
            self._needed_at = self._ctx.now
        elif self._blobs and self._ctx.now - self._needed_at > self._ctx.timing.linger:
            self._blobs = {}

    def _serve(self, name: bytes) -> bytes | None:
        return self._blobs.get(name)
