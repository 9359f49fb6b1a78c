"""A node refuses bad input, says why, and goes on serving its honest peer.

bench/bad_input.py measures the time and the memory that the same input takes.
"""

import asyncio
import logging

import pytest

import now
from tests.fuzz.floods import FLOODS, MIB, Target
from transport import Limits

LIMITS = Limits(max_handshakes=16, max_receiving=20 * MIB, max_sending=16 * MIB, stall_timeout=0.05)

# What the node logs. The floods with None break no rule, and only have to be worked off.
CAUSES = {
    "oversized_handshake": "does not speak this protocol",
    "nested_handshake": "bad msgpack",
    "half_open_handshakes": "too many handshakes",
    "oversized_packet": "packet too large",
    "deep_nesting": "malformed packet: bad msgpack",
    "too_many_values": "more than 1048576 values",
    "most_values_allowed": "malformed packet",
    "too_many_messages": "more than 4096 messages",
    "costly_messages": None,
    "many_messages": None,
    "empty_packets": "malformed packet",
    "empty_records": None,
    "unfinished_packets": "unfinished packets",
    "early_messages": None,
    "unread_replies": "wait to be read",
}


@pytest.fixture
def brisk():
    """The flooder shares the nodes' loop, and must not make them suspect each other."""
    return now.Timing(grace=30, resend=200, gather=50, beat=200, suspect=600_000)


@pytest.mark.parametrize("name", FLOODS)
async def test_bad_input_is_refused_and_honest_traffic_goes_on(founder, joiner, caplog, name):
    caplog.set_level(logging.INFO)
    sent, cause = [], CAUSES[name]

    async def talk():
        while True:
            sent.append(b"%d" % len(sent))
            await peer.broadcast(sent[-1])
            if flood.done():
                return

    async with founder(limits=LIMITS) as node, node.subscribe() as inbox:
        await node.broadcast(bytes(MIB), topic="large")
        async with joiner(node.status().address) as peer, asyncio.timeout(120):
            target = Target.of(node.status(), "test", keys=4, callers=100, packets=1)
            # A channel is cut only once it has been stuck for a while, and another needs its room.
            target.enough = lambda: cause in caplog.text
            caplog.clear()
            async with asyncio.TaskGroup() as group:
                flood = group.create_task(FLOODS[name](target))
                group.create_task(talk())
            assert [(await anext(inbox)).payload for _ in sent] == sent
            assert cause is None or cause in caplog.text
            assert len(caplog.records) < 80
            assert f"peer={peer.id}" not in caplog.text
            async with joiner(node.status().address):
                await node.broadcast(b"with a newcomer")
