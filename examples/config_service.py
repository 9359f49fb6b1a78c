"""A service whose instances share their settings through the store.

    python examples/config_service.py

Every instance follows one watch, so all go through the same versions, and one that starts late gets
the present ones first. Any instance may write, and compare-and-swap keeps two from undoing each
other. A faulty member may write too, so what only the operator may change is put as `owned`.
"""

import asyncio
import contextlib
import json

import now

PREFIX = "config/"


class Settings:
    """One instance's copy."""

    def __init__(self, node: now.Node) -> None:
        self.values: dict[str, object] = {}
        self._node = node
        self._revision = 0
        self._changed = asyncio.Condition()

    async def follow(self) -> None:
        """Runs until the node stops."""
        async with self._node.kv.watch(PREFIX) as changes:
            while True:
                try:
                    async for entry in changes:
                        await self._apply(entry)
                    return
                except now.Gap:  # It fell far behind, and the present entries come again.
                    self.values.clear()

    async def reach(self, revision: int) -> None:
        async with self._changed:
            await self._changed.wait_for(lambda: self._revision >= revision)

    async def _apply(self, entry: now.Entry) -> None:
        name = entry.key.removeprefix(PREFIX)
        self.values.pop(name, None)
        if entry.value is not None:
            with contextlib.suppress(ValueError, RecursionError):  # A liar may write anything.
                self.values[name] = json.loads(entry.value)
        async with self._changed:
            self._revision = entry.revision
            self._changed.notify_all()


async def add_worker(node: now.Node) -> int:
    """Read, change and write back, again if another instance has come between."""
    while True:
        entry = await node.kv.get(f"{PREFIX}workers")
        workers, revision = (int(entry.value or 0), entry.revision) if entry else (0, 0)
        with contextlib.suppress(now.Conflict):
            return await node.kv.put(f"{PREFIX}workers", b"%d" % (workers + 1), revision)


async def main() -> None:
    # In production each instance has its own: async with now.Node(now.Config.load("node-dir"))
    async with asyncio.TaskGroup() as tasks, now.Testnet(nodes=8, cluster_size=4) as net:
        operator, intruder, *_ = net.nodes
        await operator.kv.put(f"{PREFIX}log_level", b'"debug"', owned=True)
        with contextlib.suppress(now.NotOwner):
            await intruder.kv.put(f"{PREFIX}log_level", b'"off"')
        last = max(await asyncio.gather(*map(add_worker, net.nodes)))

        await net.add()  # A late joiner.
        for node in net.nodes:
            tasks.create_task((settings := Settings(node)).follow())
            await settings.reach(last)
            print(node.id[:8], settings.values)


if __name__ == "__main__":
    asyncio.run(main())
