"""A service that embeds a node, and spreads configuration changes to all its instances.

    python examples/config_service.py

Some instances may lie, so only the operator's node is believed. Broadcast cannot be forged and
keeps each sender's order, so every instance goes through the same versions.
"""

import asyncio
import json

import now

TOPIC = "config"


class Settings:
    """One instance's copy. Each message holds all settings, so the next one repairs any gap."""

    def __init__(self, node: now.Node, operator: str) -> None:
        self.values: dict[str, object] = {}
        self.changed = asyncio.Condition()
        self._operator = operator
        self._inbox = node.subscribe(TOPIC)

    async def follow(self) -> None:
        """Runs until the node stops."""
        while True:
            try:
                message = await anext(self._inbox)
            except now.Gap:
                continue
            except StopAsyncIteration:
                return
            if message.sender == self._operator and not message.direct:
                async with self.changed:
                    self.values = json.loads(message.payload)
                    self.changed.notify_all()

    async def reach(self, version: int) -> None:
        async with self.changed:
            await self.changed.wait_for(lambda: self.values.get("version") == version)


async def publish(node: now.Node, **values: object) -> None:
    await node.broadcast(json.dumps(values).encode(), topic=TOPIC)


async def main() -> None:
    # In production each instance has its own: async with now.Node(now.Config.load("node-dir"))
    async with asyncio.TaskGroup() as tasks, now.Testnet(nodes=8, cluster_size=4) as net:
        operator, intruder, *_ = net.nodes
        instances = [Settings(node, operator.id) for node in net.nodes]
        for instance in instances:
            tasks.create_task(instance.follow())

        await publish(operator, version=1, log_level="info")
        await publish(intruder, version=2, log_level="off")
        await publish(operator, version=2, log_level="debug")

        for node, instance in zip(net.nodes, instances, strict=True):
            await instance.reach(version=2)
            print(node.id[:8], instance.values)


if __name__ == "__main__":
    asyncio.run(main())
