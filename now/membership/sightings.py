"""Other addresses at which this node's key has been seen. A copy of the node may run there.

No channel joins two holders of one key, so it is the driver that goes and looks.
"""

from now.runtime.context import Context

_KEPT = 16


class Sightings:
    """Each address is handed out once in `suspect`, and only a few, since peers can name any."""

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._seen_at: dict[str, int] = {}
        self._new: list[str] = []

    def see(self, address: str) -> None:
        ctx = self._ctx
        lately = ctx.now - ctx.timing.suspect
        self._seen_at = {each: at for each, at in self._seen_at.items() if at > lately}
        room = max(len(self._seen_at), len(self._new)) < _KEPT
        if room and address != ctx.address and address not in self._seen_at:
            self._seen_at[address] = ctx.now
            self._new.append(address)

    def take(self) -> list[str]:
        new, self._new = self._new, []
        return new
