"""A worker that hosts py-libp2p 0.8.1 nodes, with TCP, Noise and signed messages.

The router's defaults and mplex are the fastest settings that we know of.
"""

import json
import logging
import sys
from typing import Any

import trio
from libp2p import new_host
from libp2p.crypto import ed25519, x25519
from libp2p.peer.peerinfo import info_from_p2p_addr
from libp2p.pubsub.gossipsub import GossipSub
from libp2p.pubsub.pubsub import Pubsub
from libp2p.security.noise.transport import PROTOCOL_ID, Transport
from libp2p.tools.anyio_service import background_trio_service
from multiaddr import Multiaddr

from bench.peers.report import Audience, payload, say

_TOPIC = "bench"


class Host:
    """The nodes of one worker. Each public method answers the request of that name."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._nodes: dict[int, Pubsub] = {}
        self._audience = Audience()

    async def launch(self, index: int) -> str:
        await self._nursery.start(self._run, index)
        self._audience.add(index)
        return str(self._nodes[index].host.get_addrs()[0])

    async def dial(self, index: int, address: str) -> None:
        await self._nodes[index].host.connect(info_from_p2p_addr(Multiaddr(address)))

    async def least_degree(self) -> int:
        return min(len(node.router.mesh[_TOPIC]) for node in self._nodes.values())

    async def publish(self, size: int, broadcasts: list[tuple[int, int]]) -> None:
        for index, number in broadcasts:
            self._nursery.start_soon(self._nodes[index].publish, _TOPIC, payload(number, size))

    async def answer(self, request: int | None, method: str, *arguments: object) -> None:
        result = await getattr(self, method)(*arguments)
        if request is not None:
            say(request, result)

    async def _run(self, index: int, task_status: Any) -> None:
        key, static = ed25519.create_new_key_pair(), x25519.create_new_key_pair().private_key
        host = new_host(
            key_pair=key,
            sec_opt={PROTOCOL_ID: Transport(key, noise_privkey=static)},
            muxer_preference="MPLEX",
            # Nothing may leave loopback.
            enable_mDNS=False,
            enable_upnp=False,
            enable_autotls=False,
            bootstrap=None,
        )
        router = GossipSub(["/meshsub/1.1.0"], degree=6, degree_low=4, degree_high=12)
        node = self._nodes[index] = Pubsub(host, router, strict_signing=True)
        listening = host.run([Multiaddr("/ip4/127.0.0.1/tcp/0")])
        async with listening, background_trio_service(node), background_trio_service(router):
            await node.wait_until_ready()
            inbox = await node.subscribe(_TOPIC)
            task_status.started()
            async for message in inbox:
                self._audience.hear(index, message.data)
                self._audience.flush()


async def main() -> None:
    logging.disable(logging.ERROR)
    unread = b""
    async with trio.open_nursery() as nursery:
        host = Host(nursery)
        async for data in trio.lowlevel.FdStream(sys.stdin.fileno()):
            *lines, unread = (unread + data).split(b"\n")
            for line in lines:
                nursery.start_soon(host.answer, *json.loads(line))
        nursery.cancel_scope.cancel()


if __name__ == "__main__":
    trio.run(main)
