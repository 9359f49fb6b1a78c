"""Leader election with `claim`: one leader for each term, and a new term when the leader is gone.

    python examples/leader_election.py

A leader that is cut off may not know that its term is over. Pass the term with all that it does, as
a fencing token. A faulty node can win a term, or name another node, as any member can.
"""

import asyncio
import itertools
from collections.abc import AsyncIterator

import now


async def leaders(node: now.Node) -> AsyncIterator[tuple[int, str]]:
    """Each term with its leader. All nodes that start together see the same sequence."""
    async with node.events() as events:
        gone: set[str | None] = set()
        for term in itertools.count(1):
            leader = (await node.claim(f"leader/{term}", bytes.fromhex(node.id))).hex()
            yield term, leader
            while leader not in gone:
                event = await anext(events)
                if event.kind in ("left", "failed"):
                    gone.add(event.node)
                elif event.kind == "joined":
                    gone.discard(event.node)


async def main() -> None:
    async with now.Testnet(nodes=6) as net:
        views = {node.id: leaders(node) for node in net.nodes}
        for _ in range(2):
            seen = await asyncio.gather(*(anext(views[node.id]) for node in net.nodes))
            [(term, leader)] = set(seen)
            print(f"term {term}: all {len(seen)} nodes follow {leader[:8]}, which now leaves")
            await next(node for node in net.nodes if node.id == leader).leave()


if __name__ == "__main__":
    asyncio.run(main())
