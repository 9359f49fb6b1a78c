"""The average of the nodes' measurements, with no node learning another's.

    python examples/private_average.py

Inputs are integers within declared bounds, so measure in small units. A faulty node can move the
sum only by its own input. Two totals that differ by one node reveal that node's value, so ask
seldom, and about a large group.
"""

import asyncio

import now

CELSIUS = [19.5, 21.0, 22.4, 18.9, 20.7, 23.1, 21.6, 20.8]


async def main() -> None:
    async with now.Testnet(nodes=len(CELSIUS), cluster_size=4) as net:
        for node, celsius in zip(net.nodes, CELSIUS, strict=True):
            node.contribute("temperature", round(10 * celsius), private=True)

        result = await net.nodes[0].aggregate("temperature", low=-400, high=600, method="private")

        if result.mean is None or not result.complete:
            raise SystemExit("some clusters did not answer; ask again later")
        print(f"{result.count} nodes measure {result.mean / 10:.1f} degrees on average")


if __name__ == "__main__":
    asyncio.run(main())
