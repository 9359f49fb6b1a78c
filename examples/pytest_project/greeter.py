"""The application under test."""

import now

TOPIC = "greetings"


async def greet(node: now.Node, name: str) -> None:
    await node.broadcast(name.encode(), TOPIC, timeout=30)


async def next_greeting(inbox: now.Subscription[now.Message]) -> tuple[str, str]:
    message = await anext(inbox)
    return message.sender, message.payload.decode(errors="replace")
