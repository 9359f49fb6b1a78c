"""Leader election with a lock. The lock passes on when the leader leaves or is evicted.

    python examples/leader_election.py

The leader puts its token in an ephemeral key, so any node can ask who leads, however late it has
joined. A leader that is cut off may not know in time that it has been replaced. Pass the token with
all that it does, and have the receiver refuse a lower one. A faulty member can win, as any can.
"""

import asyncio
import contextlib

import now


async def campaign(node: now.Node) -> None:
    """Lead whenever it is this node's turn, until the node stops."""
    with contextlib.suppress(now.Stopped):
        while True:
            async with node.lock("leader") as lock:
                key = f"leader/{node.id}"
                await node.kv.put(key, b"%d" % lock.token, ephemeral=True)
                await lock.lost()  # A real leader works in a task, and cancels that here.
                await node.kv.delete(key)


async def leader(node: now.Node, after: int = 0) -> tuple[int, str]:
    """The token and the id of the latest leader, once there is one with a token above `after`."""
    async with node.kv.watch("leader/") as changes:
        while True:
            entries = await node.kv.list("leader/")
            tokens = [(int(e.value), e.writer) for e in entries if e.value and e.value.isdigit()]
            if tokens and max(tokens)[0] > after:
                return max(tokens)
            with contextlib.suppress(now.Gap):
                await anext(changes)


async def main() -> None:
    async with asyncio.TaskGroup() as tasks, now.Testnet(nodes=6) as net:
        for node in net.nodes:
            tasks.create_task(campaign(node))
        token = 0
        for _ in range(2):
            await net.add()  # A late joiner follows the same leader.
            seen = await asyncio.gather(*(leader(node, token) for node in net.nodes))
            [(token, id)] = set(seen)
            print(f"token {token}: all {len(seen)} nodes follow {id[:8]}, which now leaves")
            await next(node for node in net.nodes if node.id == id).leave()


if __name__ == "__main__":
    asyncio.run(main())
