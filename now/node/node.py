"""The public node."""

import asyncio
import os
import traceback
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Self

from now.apps.aggregate.app import AggregateApp
from now.apps.aggregate.result import Aggregate
from now.apps.registry import Apps
from now.apps.streams.app import StreamsApp
from now.apps.tags.app import TagsApp
from now.config.config import Config, admission_of, params_of
from now.core import Core, Output, Status
from now.errors import ConfigError, Error, OutOfDate, Stopped, StorageError
from now.node.calls import Calls
from now.node.deadline import within
from now.node.diagnosis import Diagnosis
from now.node.driver import Driver, clock
from now.node.log import FaultLog, log
from now.node.meters import Meters
from now.node.prober import Prober
from now.node.send_queue import SendQueue, check_payload, check_topic
from now.node.streams import Streams
from now.node.subscription import Subscription
from now.runtime.notes import Answer, Event, Message, Missed, Sent
from now.storage.store import Store, Stored
from transport import Revocation, TcpTransport, Transport


class Node(Calls):
    """One participant. It runs once, on the loop that starts it, and is used from that loop."""

    _make_core: Callable[..., Core] = Core
    _syncs = True

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._config = config
        self._log = log.bind(node=config.identity.id[:8])
        self._faults = FaultLog(self._log)
        self._meters = Meters()
        self._store = Store(config, self._log, sync=self._syncs)
        transport = self._make_transport(config.listen)
        self._driver = Driver(transport, self._store, config.max_inbound_bytes)
        self._send_queue = SendQueue(config.max_unsent_bytes)
        self._streams = Streams(config)
        self._core: Core | None = None
        self._prober: Prober | None = None
        self._diagnosis: Diagnosis | None = None
        self._task: asyncio.Task[None] | None = None
        self._state = "joining"
        self._started = False
        self._leaving = False
        self._start_over = asyncio.Event()  # The node has become a member, or never will.
        self._end: Stopped | None = None
        self._banned = False
        self._revocations: dict[asyncio.Event, bytes] = {}

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    def __repr__(self) -> str:
        return f"<Node {self.id[:8]}>"

    @property
    def id(self) -> str:
        return self._config.identity.id

    @property
    def tags(self) -> Mapping[str, str]:
        """Those of its configuration, or of the last `set_tags`."""
        return dict(self._core.apps[TagsApp].tags if self._core else self._config.tags)

    async def start(self, *, timeout: float | None = None) -> None:
        """Return once the node is a member. If this fails or is cancelled, the node is stopped.

        After a restart it does not wait for its cluster: `status().ready` tells when that answers.
        """
        if self._started or self._end:
            raise Error("a Node starts only once; make a new one from the same Config")
        try:
            async with within(timeout, self._explain_wait):
                await self._launch()
                await self._become_member()
        except BaseException:
            await self.stop()
            raise

    async def stop(self) -> None:
        """Stop without a word to the cluster. It keeps the seat for a while: see `leave`."""
        self._finish("the node has been stopped")
        if self._task:
            await asyncio.wait([self._task])
        await self._release()

    async def leave(self, *, timeout: float | None = 60) -> None:
        """Commit the broadcasts called so far, give up the seat, and stop.

        The node ends up stopped even if this times out or is cancelled.
        """
        if self._state == "left" and not self._banned:
            await self.stop()
            return
        task = self._running_task()
        self._leaving = True
        self._driver.wake()
        try:
            async with within(timeout, lambda: "the node has stopped, and is left to be evicted"):
                await asyncio.wait([task])
            if self._state != "left" or self._failed:
                self._check_not_ended()
        finally:
            await self.stop()

    def status(self) -> Status:
        """This node's own view, at this moment. Raises `Stopped` only if the node has failed."""
        if self._failed:
            self._check_not_ended()
        if self._diagnosis is None:
            return Status(
                self.id, "joining", "", None, 0, (), (), 0, "a call to start()", True, False
            )
        status = self._diagnosis.status()
        if self._end and status.state != "left":
            return replace(
                status,
                state="stalled",
                waiting_for="nothing: it has been stopped",
                decides_names=False,
                ready=False,
            )
        return replace(status, busy=True) if self._leaving and not self._end else status

    async def broadcast(
        self, payload: bytes, topic: str = "", *, timeout: float | None = None
    ) -> None:
        """Return once this node's cluster has committed the message. Calls keep their order.

        After a time-out, a cancellation or a stop, it may yet be delivered, but never twice.
        """
        check_topic(topic)
        check_payload(payload)
        self._running_task()
        if self._leaving:
            raise Stopped("the node is leaving, and takes no more broadcasts")
        receipt = self._send_queue.add(topic, payload)
        self._driver.wake()
        try:
            async with within(timeout, lambda: self._explain_commit("broadcast")):
                committed = await receipt
        finally:
            self._send_queue.waiting.pop(receipt, None)
        if not committed:
            self._check_not_ended()
            raise Error(
                "the node lost its seat with this broadcast in flight, so it may or may not be"
                " delivered; send it again if a duplicate does no harm"
            )

    async def revoke(self, revocation: Revocation, *, timeout: float | None = None) -> None:
        """Return once a cluster has banned the key that the authority has revoked.

        The ban then reaches every cluster, and that node loses its seat for good.
        """
        if not isinstance(revocation, Revocation):
            raise TypeError(f"expected a transport.Revocation, not {type(revocation).__name__}")
        self._running_task()
        assert self._core
        try:
            self._core.revoke(revocation)
        except ValueError as error:
            raise ConfigError(f"revocation: {error}") from None
        banned = asyncio.Event()
        self._revocations[banned] = revocation.key
        self._driver.wake()
        try:
            async with within(timeout, lambda: self._explain_commit("revocation")):
                await banned.wait()
        finally:
            del self._revocations[banned]
        if not self._core.is_banned(revocation.key) or self._failed:
            self._check_not_ended()

    def subscribe(
        self, topic: str = "", *, after: str | None = None, prefix: bool = False
    ) -> Subscription[Message]:
        """The messages on this topic, or with `prefix` on all that start with it, from now on.

        With `after`, it gives all that followed that cursor. It may be called before `start`. After
        a restart, the first subscription to a topic also gets what came during `start`.
        """
        check_topic(topic)
        self._check_not_ended()
        return self._streams.subscribe(topic, after, prefix)

    def events(self, *, after: str | None = None) -> Subscription[Event]:
        """The changes of membership from now on, or `after` a cursor. It may precede `start`."""
        self._check_not_ended()
        return self._streams.follow_events(after)

    def aggregates(self) -> Subscription[Aggregate]:
        """The result of every `aggregate` from now on, whoever asked for it."""
        self._check_not_ended()
        return self._streams.aggregates.subscribe()

    def _apps(self) -> Apps:
        self._running_task()
        assert self._core
        self._driver.wake()
        return self._core.apps

    @property
    def _failed(self) -> bool:
        return self._end is not None and self._end.__cause__ is not None

    def _make_transport(self, listen: str) -> Transport:
        config = self._config
        return TcpTransport(
            config.identity,
            admission_of(config),
            config.certificate,
            listen=listen,
            advertise=config.advertise,
            limits=config.limits,
        )

    async def _launch(self) -> None:
        """Recover the state, listen, and set the core going."""
        config = self._config
        self._started = True
        recovered = await self._store.open()
        address = await self._driver.listen(config.listen, self._make_transport, self._on_packet)
        self._check_not_ended()
        core = self._core = self._make_core(
            config.identity,
            admission_of(config),
            address,
            seeds=config.seeds,
            timing=config.timing,
            entropy=os.urandom(32),
        )
        core.apps[TagsApp].configure(tuple(sorted(config.tags.items())))
        core.apps[AggregateApp].member.contributions = self._contributions
        transport = self._driver.transport
        prober = self._prober = Prober(transport, config.timing, self._log, self._give_way)
        self._diagnosis = Diagnosis(config, core, transport, prober, self._log)
        if recovered.entries:
            self._streams.messages.keep()
            self._streams.events.keep()
        self._log.info("listening", id=self.id, address=address, resuming=bool(recovered.entries))
        self._task = asyncio.create_task(self._run(core, recovered), name=f"now-node-{self.id[:8]}")

    def _on_packet(self, peer: bytes, packet: bytes) -> None:
        self._meters.on_packet(packet)
        self._driver.on_packet(peer, packet)

    async def _become_member(self) -> None:
        await self._start_over.wait()
        self._check_not_ended()
        self._streams.messages.stop_keeping(self._config.timing.retention)
        self._streams.events.stop_keeping(self._config.timing.retention)

    async def _run(self, core: Core, recovered: Stored) -> None:
        try:
            self._begin(core, recovered)
            del recovered  # This frame lasts as long as the node.
            assert self._prober
            # Before any peer is dialled, since a new channel displaces that of a running copy.
            await self._prober.start(core.lifecycle.sightings.take())
            await self._driver.run(core, lambda: self._submit(core), lambda o: self._take(core, o))
            if core.out_of_date:
                await self._set_aside(core.out_of_date)
            elif core.state == "left":
                await self._depart(core)
        except StorageError as error:
            self._log.critical("cannot store", reason=str(error))
            self._finish(f"the node has stopped: {error}", error)
        except Exception as error:  # noqa: BLE001 - every caller gets it, as the cause of `Stopped`
            self._log.critical("failed", traceback=traceback.format_exc())
            self._finish(f"the node failed with {error!r}; this is a bug in NOW", error)
            self._driver.transport.abort()
        finally:
            self._finish("the node's task was cancelled")
            await self._release()

    def _begin(self, core: Core, recovered: Stored) -> None:
        if recovered.entries:
            core.restore(recovered.entries)
        if isinstance(pending := self._store.pending, int):
            core.apps[StreamsApp].deliver_again(pending)
        for note in pending if isinstance(pending, list) else ():
            core.apps.context.note(note)
        if recovered.founder:
            core.found(clock(), params_of(self._config), self._config.certificate)
        else:
            core.join(clock())

    async def _set_aside(self, evidence: str) -> None:
        await self._store.start_afresh(evidence)
        error = OutOfDate(
            f"its state is out of date, as a backup or a copy is ({evidence}). That is now set"
            " aside, so the next start joins afresh"
        )
        self._finish(f"the node has stopped: {error}", error)

    def _give_way(self, reason: str) -> None:
        self._log.error("key in use elsewhere", reason=reason)
        self._finish(f"the node has stopped: {reason}", Error(reason))

    async def _depart(self, core: Core) -> None:
        if reason := core.status().waiting_for:
            self._banned = True
            self._log.error("banned", reason=reason)
            self._finish(f"the node is out of the network, and needs a new key: {reason}")
        else:
            await self._store.clear()
            self._finish("the node has left the network")

    async def _release(self) -> None:
        """Only once no turn is under way: a reader gets all that the store counts as delivered."""
        self._start_over.set()
        self._send_queue.abandon()
        self._abandon_calls()
        for banned in self._revocations:
            banned.set()
        self._streams.end(self._end if self._failed or self._banned else None)
        try:
            if self._prober:
                await self._prober.close()
            await self._driver.transport.close()
        finally:
            await self._store.close()

    def _submit(self, core: Core) -> None:
        self._send_queue.submit(core.broadcast)
        if self._leaving and not self._send_queue.waiting:
            core.leave()  # Asking again changes nothing.

    def _take(self, core: Core, output: Output) -> None:
        self._meters.on_turn(output, core.blocks)
        if self._streams.app is None:
            self._streams.open(core.apps[StreamsApp], output.notes)
        for note in output.notes:
            self._streams.publish(note)
            match note:
                case Sent():
                    self._send_queue.settle(note)
                    if self._send_queue.waiting:
                        self._driver.wake()
                case Event() if note.node == self.id:
                    self._log.info(note.kind, cluster=note.cluster)
                case Answer():
                    self._on_answer(note)
                case Missed():
                    self._log.warning("fell behind the network", missed=note.broadcasts)
        for fault in output.faults:
            if self._faults.record(clock(), fault):
                cluster = core.status().cluster or ""
                core.apps.context.note(Event("misbehaved", cluster, fault.peer.hex(), self.id))
                self._driver.wake()
        for banned, key in self._revocations.items():
            if core.is_banned(key):
                banned.set()
        assert self._prober and self._diagnosis
        if core.ready:
            self._prober.on_ready()
        self._prober.look_at(core.lifecycle.sightings.take())
        while seeds := core.lifecycle.joiner.bootstrap.passed_over:
            self._driver.transport.pass_over(seeds.pop())
        self._diagnosis.on_turn(clock())
        if (state := core.state) != self._state:
            self._state = state
            self._log.info("state changed", state=state, cluster=core.status().cluster)
            if state == "member":
                self._start_over.set()

    def _finish(self, reason: str, failure: Exception | None = None) -> None:
        """Refuse further calls, and have the task end. The first reason stands."""
        if self._end:
            return
        self._end = Stopped(reason)
        self._end.__cause__ = failure
        self._meters.stopped = True
        self._driver.halt()

    def _check_not_ended(self) -> None:
        if self._end:
            raise Stopped(*self._end.args) from self._end.__cause__

    def _running_task(self) -> asyncio.Task[None]:
        self._check_not_ended()
        if self._task is None:
            raise Stopped("the node has not started; use `async with node` or `await node.start()`")
        return self._task

    def _explain_wait(self) -> str:
        return f"the node is not a member: it waits for {self.status().waiting_for}"

    def _explain_commit(self, what: str) -> str:
        cause = self.status().waiting_for or "its cluster"
        return f"the {what} is not committed, though it may yet be: the node waits for {cause}"
