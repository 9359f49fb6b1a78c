"""Service discovery: a load balancer keeps a list of the live nodes that have role=web.

    python examples/service_discovery.py

After its first call, `members` costs no messages, so the balancer simply asks again at each event.
A faulty node can give itself any tags, though not another node, so tags are no access control.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator

import now


async def backends(node: now.Node) -> AsyncIterator[list[str]]:
    """Where the web nodes serve: at first, and whenever that changes."""
    known = None
    async with node.events() as events:
        while True:
            peers = await node.members({"role": "web"})
            if (urls := sorted(peer.tags.get("url", "") for peer in peers)) != known:
                yield (known := urls)
            with contextlib.suppress(now.Gap):  # The next call then makes the list afresh.
                if await anext(events, None) is None:
                    return


def web(name: str) -> dict[str, str]:
    return {"role": "web", "url": f"http://{name}.example"}


async def main() -> None:
    tags = [{"role": "balancer"}, web("a"), web("b"), {"role": "db"}]
    async with now.Testnet(nodes=10, cluster_size=5, tags=tags) as net:
        balancer, a, b, *_ = net.nodes
        async with contextlib.aclosing(backends(balancer)) as changes:
            print("at first:", *await anext(changes))
            await net.add(tags=web("c"))
            print("c joins: ", *await anext(changes))
            await a.set_tags({"role": "draining"})
            print("a drains:", *await anext(changes))
            await b.leave()
            print("b leaves:", *await anext(changes))


if __name__ == "__main__":
    asyncio.run(main())
