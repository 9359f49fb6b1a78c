"""The calls of a `Node` besides broadcast. Those of the store are in `kv` and `lock`."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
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
from now.apps.agree.app import NO_ARBITER, AgreeApp
from now.apps.agree.records import MAX_VALUE, Subject
from now.apps.direct.app import DirectApp
from now.apps.members.app import Members, MembersApp
from now.apps.recovery.app import Options, Planned, RecoveryApp
from now.apps.recovery.plan import Salvaged
from now.apps.recovery.state import Recovery, sign
from now.apps.registry import Apps
from now.apps.sample.app import MAX_SAMPLES, SampleApp
from now.apps.store.app import StoreApp
from now.apps.tags.app import TagsApp
from now.config.config import check_tags
from now.core import Status
from now.errors import Error, LimitError, Stopped
from now.node.deadline import within
from now.node.kv import KeyValueStore, check_key
from now.node.lock import Lock
from now.node.send_queue import check_integer, check_payload, check_text, check_topic
from now.runtime.notes import Answer, Peer
from now.runtime.wire import MAX_NAME
from transport import Authority
from transport.address import Address

_MAX_CONTRIBUTIONS = 65_536


class Calls(ABC):
    """A part of `Node`. Each call may be cancelled, and raises `Stopped` if the node stops."""

    def __init__(self) -> None:
        self._contributions: dict[str, Contribution] = {}
        self.kv = KeyValueStore(self._call_store, self._check_not_ended)
        """The store that the whole network shares."""
        self._answers: dict[int, asyncio.Future[object]] = {}

    @abstractmethod
    def status(self) -> Status: ...

    @abstractmethod
    def _apps(self) -> Apps:
        """Ask for a turn, in which the call that follows takes effect. Raises `Stopped`."""

    @abstractmethod
    def _check_not_ended(self) -> None: ...

    async def members(
        self, tags: Mapping[str, str] | None = None, *, timeout: float | None = None
    ) -> Members:
        """Every live member, this node too. With `tags`, those that have all of them.

        The first call asks every cluster. Later ones cost no messages.
        """
        wanted = _checked_tags({} if tags is None else tags)
        everyone: Members = await self._call(
            lambda apps: apps[MembersApp].members(),
            timeout,
            "the list is not complete",
            "every cluster to answer, or to be found dormant",
        )
        peers = (peer for peer in everyone if all(peer.tags.get(k) == v for k, v in wanted))
        return Members(peers, everyone.complete)

    async def set_tags(self, tags: Mapping[str, str], *, timeout: float | None = None) -> None:
        """Replace this node's tags, and return once its cluster has committed them.

        After a time-out or a cancellation the node goes on asking for them.
        """
        checked = _checked_tags(tags)
        await self._call(
            lambda apps: apps[TagsApp].set(checked),
            timeout,
            "the tags are not committed, though they will be",
            "its cluster",
        )

    async def sample(self, count: int = 1, *, timeout: float | None = None) -> list[Peer]:
        """Independent, uniform picks among all members. They may repeat, and include this node."""
        check_integer("count", count, 0, MAX_SAMPLES)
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
        check_integer("value", value, MIN_INPUT, MAX_INPUT)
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

    def lock(self, name: str, *, timeout: float | None = None) -> Lock:
        """For `async with`, which waits its turn, for `timeout` at most."""
        check_key(name, "lock's name")
        return Lock(self._apps, self._call_store, self.kv._waits, name, timeout)

    async def recover(
        self,
        authority: Authority,
        *,
        trust: Collection[str] = (),
        discard: bool = False,
        force: bool = False,
        timeout: float | None = None,
    ) -> Salvaged:
        """Replace an arbiter that is gone for good, from what the running nodes still have.

        A copy is believed if more than `f` nodes have it, or one whose id starts with any of
        `trust`. If there is a later one that is not, this raises, unless it is to `discard` that.
        """
        async with within(timeout, lambda: "the recovery is not over, and may yet take effect"):
            plan, report = await self._plan_recovery(Options(trust, discard, force), None)
            await self._submit_recovery(sign(authority, plan), None)
        return report

    async def _plan_recovery(self, options: Options, timeout: float | None) -> Planned:
        planned: Planned = await self._call(
            lambda apps: apps[RecoveryApp].prepare(options),
            timeout,
            "there is no plan",
            "every cluster to answer, or to be found dormant",
        )
        return planned

    async def _submit_recovery(self, recovery: Recovery, timeout: float | None) -> None:
        failure = "the recovery has not taken effect, though it may yet"
        await self._call(lambda apps: apps[RecoveryApp].submit(recovery), timeout, failure)
        await self.kv.get("any key", timeout=timeout)  # Until the new arbiter has the copy.

    async def _call_store(
        self,
        begin: Callable[[StoreApp], int],
        timeout: float | None,
        failure: str,
        awaited: str = "the arbiter cluster",
    ) -> Any:
        def checked(apps: Apps) -> int:
            if apps.context.current and apps.context.arbiter is None:
                raise Error(NO_ARBITER)
            return begin(apps[StoreApp])

        return await self._call(checked, timeout, failure, awaited)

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
    check_integer("low", low, MIN_INPUT, MAX_INPUT)
    check_integer("high", high, low, MAX_INPUT)
    check_integer("r", r, MIN_R, MAX_R)
    if method not in METHODS:
        raise LimitError(f"method is one of {', '.join(METHODS)}, not {method!r}")
    kind = Method(METHODS.index(method))
    if kind == Method.PRIVATE and high - low > MAX_PRIVATE_SPAN:
        raise LimitError(
            f"for the private method, high - low is at most {MAX_PRIVATE_SPAN},"
            f" not {high - low}; use coarser units"
        )
    return Terms(name, kind, low, high, r if kind == Method.ESTIMATE else 0)


def _checked_tags(tags: Mapping[str, str]) -> tuple[tuple[str, str], ...]:
    if not isinstance(tags, Mapping):
        raise TypeError(f"tags are a mapping, not {type(tags).__name__}")
    for text in (*tags, *tags.values()):
        if not isinstance(text, str):
            raise TypeError(f"the names and values of tags are str, not {type(text).__name__}")
    try:
        check_tags(tags)
    except ValueError as error:
        raise LimitError(f"tags: {error}") from None
    return tuple(sorted(tags.items()))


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
