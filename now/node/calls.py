"""The calls of a `Node` besides broadcast: sampling, agreement and aggregation."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, overload

from now.apps.aggregate.app import AggregateApp
from now.apps.aggregate.member import Contribution
from now.apps.aggregate.records import (
    MAX_INPUT,
    MAX_PRIVATE_SPAN,
    MAX_R,
    MIN_INPUT,
    MIN_R,
    Method,
    Terms,
)
from now.apps.aggregate.result import METHODS, Aggregate, MethodName
from now.apps.agree.app import AgreeApp
from now.apps.agree.records import MAX_VALUE, Subject
from now.apps.direct.app import DirectApp
from now.apps.registry import Apps
from now.apps.sample.app import MAX_SAMPLES, SampleApp
from now.apps.sample.peer import Peer
from now.core import Status
from now.errors import Error, LimitError, Stopped
from now.node.deadline import within
from now.node.send_queue import check_payload, check_text, check_topic
from now.runtime.notes import Answer
from now.runtime.wire import MAX_NAME
from transport.address import Address

_MAX_CONTRIBUTIONS = 65_536


class Calls(ABC):
    """A part of `Node`. Each call may be cancelled, and raises `Stopped` if the node stops."""

    def __init__(self) -> None:
        self._contributions: dict[str, Contribution] = {}
        self._answers: dict[int, asyncio.Future[object]] = {}

    @abstractmethod
    def status(self) -> Status: ...

    @abstractmethod
    def _apps(self) -> Apps:
        """Ask for a turn, in which the call that follows takes effect. Raises `Stopped`."""

    @abstractmethod
    def _check_not_ended(self) -> None: ...

    async def sample(self, count: int = 1, *, timeout: float | None = None) -> list[Peer]:
        """Independent, uniform picks among all members. They may repeat, and include this node."""
        _check_integer("count", count, 0, MAX_SAMPLES)
        peers: list[Peer] = await self._call(
            lambda apps: apps[SampleApp].sample(count), timeout, "the sample is not complete"
        )
        return peers

    async def send(
        self, peer: Peer, payload: bytes, topic: str = "", *, timeout: float | None = None
    ) -> None:
        """Return once `peer` has the message. Nobody else sees it. Calls keep their order.

        After an error or a cancellation it may yet be delivered, but never twice.
        """
        key = _check_peer(peer)
        check_topic(topic)
        check_payload(payload)
        await self._call(
            lambda apps: apps[DirectApp].send(key, peer.address, topic, payload),
            timeout,
            "the message is not confirmed, though it may yet arrive",
            f"node {peer.id[:8]}",
        )

    async def random(self, *, timeout: float | None = None) -> bytes:
        """32 fresh bytes from the cluster's coin. They are no secret from its members."""
        coin: bytes = await self._call(
            lambda apps: apps[SampleApp].random(), timeout, "the coin is not drawn"
        )
        return coin

    @overload
    async def agree(self, name: str, value: bool, *, timeout: float | None = None) -> bool: ...

    @overload
    async def agree(
        self, name: str, value: bytes, *, timeout: float | None = None
    ) -> bytes | None: ...

    async def agree(
        self, name: str, value: bool | bytes, *, timeout: float | None = None
    ) -> bool | bytes | None:
        """The one decision for `name`: an honest proposal, or None if honest bytes differ.

        It is made once enough members of one cluster have called, so have every node call.
        """
        check_text("name", name, MAX_NAME)
        _check_value(value, bool | bytes)
        decision: bool | bytes | None = await self._call(
            lambda apps: apps[AgreeApp].agree(Subject(False, name), value),
            timeout,
            f"{name!r} is not decided, though it may yet be",
            "more members of one cluster to call, or for the arbiter cluster",
        )
        if isinstance(decision, bool) != isinstance(value, bool):
            kind = "a bool" if isinstance(decision, bool) else "bytes"
            raise Error(f"{name!r} was decided among callers that proposed {kind}; do so too")
        return decision

    async def claim(self, name: str, value: bytes, *, timeout: float | None = None) -> bytes:
        """The first value that any member claimed for `name`. `agree` has names of its own."""
        check_text("name", name, MAX_NAME)
        _check_value(value, bytes)
        winner: bytes = await self._call(
            lambda apps: apps[AgreeApp].agree(Subject(True, name), value),
            timeout,
            f"{name!r} is not decided, though this claim may yet win",
            "the arbiter cluster",
        )
        return winner

    def contribute(self, name: str, value: int, private: bool = False) -> None:
        """Set this node's input to aggregates of `name`, until it stops. It may be called first.

        A private value is left out of every method but `private`.
        """
        check_text("name", name, MAX_NAME)
        _check_integer("value", value, MIN_INPUT, MAX_INPUT)
        if not isinstance(private, bool):
            raise TypeError(f"private is bool, not {type(private).__name__}")
        self._check_not_ended()
        if name not in self._contributions and len(self._contributions) >= _MAX_CONTRIBUTIONS:
            raise LimitError(f"a node contributes to at most {_MAX_CONTRIBUTIONS} names")
        self._contributions[name] = Contribution(value, private)

    async def aggregate(
        self,
        name: str,
        *,
        low: int,
        high: int,
        method: MethodName = "exact",
        r: int = 256,
        timeout: float | None = None,
    ) -> Aggregate:
        """Combine all members' inputs to `name`, each brought within `low` and `high`.

        `r` is the accuracy of an `estimate`, whose error falls as 1/√r.
        """
        terms = _terms(name, low, high, method, r)
        result: Aggregate = await self._call(
            lambda apps: apps[AggregateApp].aggregate(terms), timeout, f"{name!r} has no result"
        )
        return result

    async def _call(
        self,
        begin: Callable[[Apps], int],
        timeout: float | None,
        failure: str,
        awaited: str = "the network",
    ) -> Any:
        def explain() -> str:
            return f"{failure}: the node waits for {self.status().waiting_for or awaited}"

        apps = self._apps()
        call = begin(apps)
        answer = self._answers[call] = asyncio.get_running_loop().create_future()
        try:
            async with within(timeout, explain):
                result = await answer
        finally:
            del self._answers[call]
            apps.context.open.discard(call)
        if isinstance(result, Stopped):
            self._check_not_ended()
        if isinstance(result, Error):
            raise result
        return result

    def _on_answer(self, answer: Answer) -> None:
        if (future := self._answers.get(answer.call)) and not future.done():
            future.set_result(answer.result)

    def _abandon_calls(self) -> None:
        for call in self._answers:
            self._on_answer(Answer(call, Stopped("the node has been stopped")))


def _terms(name: str, low: int, high: int, method: MethodName, r: int) -> Terms:
    check_text("name", name, MAX_NAME)
    _check_integer("low", low, MIN_INPUT, MAX_INPUT)
    _check_integer("high", high, low, MAX_INPUT)
    _check_integer("r", r, MIN_R, MAX_R)
    if method not in METHODS:
        raise LimitError(f"method is one of {', '.join(METHODS)}, not {method!r}")
    kind = Method(METHODS.index(method))
    if kind == Method.PRIVATE and high - low > MAX_PRIVATE_SPAN:
        raise LimitError(
            f"for the private method, high - low is at most {MAX_PRIVATE_SPAN},"
            f" not {high - low}; use coarser units"
        )
    return Terms(name, kind, low, high, r if kind == Method.ESTIMATE else 0)


def _check_integer(what: str, number: int, low: int, high: int) -> None:
    if not isinstance(number, int) or isinstance(number, bool):
        raise TypeError(f"{what} is int, not {type(number).__name__}")
    if not low <= number <= high:
        shown = number if number.bit_length() < 256 else "a number this large"
        raise LimitError(f"{what} must be from {low} to {high}, not {shown}")


def _check_value(value: object, kind: Any) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"a value is {getattr(kind, '__name__', kind)}, not {type(value).__name__}")
    if isinstance(value, bytes) and len(value) > MAX_VALUE:
        raise LimitError(
            f"a value is at most {MAX_VALUE} bytes, not {len(value)};"
            " broadcast it, and decide on its hash"
        )


def _check_peer(peer: Peer) -> bytes:
    if not isinstance(peer, Peer):
        raise TypeError(f"a peer is a now.Peer, not {type(peer).__name__}")
    try:
        Address.parse(peer.address)
        if len(key := bytes.fromhex(peer.id)) != 32:
            raise ValueError("an id is 64 hex digits")
    except ValueError as error:
        raise LimitError(f"cannot send to {peer.id!r} at {peer.address!r}: {error}") from None
    return key
