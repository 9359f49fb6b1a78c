"""`now_testnet` comes with NOW: it needs no import and no conftest.py."""

import greeter


async def test_a_greeting_gets_past_a_liar(now_testnet):
    net = await now_testnet(nodes=4, faulty={"equivocate": 1})
    alice, bob = net.nodes[:2]
    async with bob.subscribe(greeter.TOPIC) as inbox:
        await greeter.greet(alice, "Alice")
        assert await greeter.next_greeting(inbox) == (alice.id, "Alice")


async def test_a_node_that_was_down_still_gets_the_greeting(now_testnet):
    net = await now_testnet(nodes=4, transport="tcp")
    alice, bob = net.nodes[:2]
    await net.crash(bob)
    await greeter.greet(alice, "Alice")
    bob = await net.restart(bob)
    async with bob.subscribe(greeter.TOPIC) as inbox:
        assert await greeter.next_greeting(inbox) == (alice.id, "Alice")
