"""Seeds that are one name for many nodes, as a headless Service of Kubernetes is."""

import asyncio
import socket
import sys

import pytest

import now
from tests.testnet.test_testnet import assert_all_hear_all
from tests.transport.names import Names
from transport import Authority, Identity, Limits

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs many loopback addresses")

HOSTS = [f"127.0.9.{number}" for number in range(1, 7)]
LIMITS = Limits(reply_timeout=0.1)


@pytest.fixture
def port(monkeypatch):
    """The port of `peers.test`, which has all the `HOSTS`."""
    with Names(monkeypatch) as names, socket.socket() as holder:
        names.hosts["peers.test"] = HOSTS
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("0.0.0.0", 0))  # It never listens, and only keeps the port from others.
        yield holder.getsockname()[1]


@pytest.mark.soak
async def test_joiners_find_the_one_member_among_each_other(founder, joiner, port):
    seed = f"peers.test:{port}"
    joiners = [joiner(seed, listen=f"{host}:{port}", limits=LIMITS) for host in HOSTS[1:]]
    async with asyncio.TaskGroup() as group:
        for node in joiners:
            group.create_task(node.start(timeout=100))
        member = founder(listen=f"{HOSTS[0]}:{port}")
        await member.start()
    await assert_all_hear_all([member, *joiners])
    await asyncio.gather(*(node.stop() for node in [member, *joiners]))


@pytest.mark.soak
async def test_founders_meet_through_one_name(brisk, port):
    authority, nodes = Authority.generate(), []
    for place, host in enumerate(HOSTS):
        identity = Identity.generate()
        config = now.Config(
            identity=identity,
            authority=authority.identity.id,
            certificate=authority.admit(identity.key, founder=place, founders=len(HOSTS)),
            listen=f"{host}:{port}",
            seeds=[f"peers.test:{port}"],
            timing=brisk,
            limits=LIMITS,
        )
        nodes.append(now.Node(config))
    await asyncio.gather(*(node.start(timeout=100) for node in nodes))
    await assert_all_hear_all(nodes)
    await asyncio.gather(*(node.stop() for node in nodes))


async def test_a_seed_that_is_no_member_gives_up_its_turn_at_once(founder, joiner, port):
    """A turn that runs out by itself would outlast this test."""
    seed, limits = f"peers.test:{port}", Limits(reply_timeout=3600)
    joiners = [joiner(seed, listen=f"{host}:{port}", limits=limits) for host in HOSTS[1:3]]
    starts = asyncio.gather(*(node.start(timeout=100) for node in joiners))
    while not all("is no member yet" in node.status().waiting_for for node in joiners):  # noqa: ASYNC110
        await asyncio.sleep(0.02)
    async with founder(listen=f"{HOSTS[0]}:{port}"):
        await starts
        await asyncio.gather(*(node.stop() for node in joiners))
