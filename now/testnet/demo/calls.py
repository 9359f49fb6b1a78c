"""The demo's check of agreement, aggregation, sampling and direct messages.

It makes each call on real nodes, with inputs for which the right answer is known.
"""

import asyncio
from collections.abc import Sequence
from typing import Any

from now.errors import Error
from now.testnet.demo.network import DemoNetwork
from now.testnet.pipe import DIRECT_TOPIC

_HIGH = 100
_SAMPLES = 32
_SIGMAS = 8


async def run_calls(network: DemoNetwork, honest: Sequence[str]) -> None:
    """Make each call on a settled network. Raises `Error` at the first wrong answer."""

    async def everywhere(call: str, name: str, values: Sequence[object]) -> set[Any]:
        pairs = zip(honest, values, strict=True)
        return set(await asyncio.gather(*(network.ask(n, call, name, value) for n, value in pairs)))

    bits = await everywhere("agree", "bit", [True] * len(honest))
    _expect(bits == {True}, "all proposed True, and agreed on", bits)
    winners = await everywhere("claim", "leader", [node.encode() for node in honest])
    _expect(len(winners) == 1 and min(winners).decode() in honest, "a claim was won by", winners)

    requester, total = honest[0], sum(range(len(honest)))
    for method in ("exact", "estimate", "private"):
        for value, node in enumerate(honest):
            await network.ask(node, "contribute", method, value, method == "private")
        result = await network.ask(requester, "aggregate", method, low=0, high=_HIGH, method=method)
        right = result.count == len(honest) and abs(result.sum - total) <= _SIGMAS * result.error
        _expect(right, f"{len(honest)} inputs make {total}, but the result is", result)

    peers = await network.ask(requester, "sample", _SAMPLES)
    members = len(peers) == _SAMPLES and all(peer.id in network.statuses for peer in peers)
    _expect(members, f"a sample of {_SAMPLES} members is", peers)
    coin, other_coin = [await network.ask(requester, "random") for _ in range(2)]
    _expect(coin != other_coin, "two coins are", [coin, other_coin])
    peer = next(peer for peer in peers if peer.id in honest)
    await network.ask(requester, "send", peer, coin, DIRECT_TOPIC)
    got = await network.next_direct(peer.id)
    _expect((got.sender, got.payload) == (requester, coin), "a direct message arrived as", got)


def _expect(holds: bool, what: str, answer: object) -> None:
    if not holds:
        raise Error(f"{what} {answer!r}")
