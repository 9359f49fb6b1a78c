"""The public node."""

import asyncio
import contextlib
import os
import traceback
from dataclasses import replace
from typing import Self

from now.apps.notes import Event, Message, Missed, Sent
from now.config import Config, admission_of, founders_of, params_of
from now.core import Core, Output, Status
from now.deadline import within
from now.driver import Driver, clock
from now.errors import Error, LimitError, Stopped
from now.log import FaultLog, log
from now.membership.stream import MAX_PAYLOAD, MAX_TOPIC
from now.outbox import Outbox
from now.subscription import Feed, Subscription
from transport import TcpTransport, Transport

_REMINDER_SECONDS = 10


class Node:
    """One participant. It runs once, on the loop that starts it, and is used from that loop."""

    _core_type: type[Core] = Core

    def __init__(self, config: Config) -> None:
        self._config = config
        self._log = log.bind(node=config.identity.id[:8])
        self._faults = FaultLog(self._log)
        self._transport = self._make_transport()
        self._driver = Driver(self._transport, config.max_inbound_bytes)
        self._outbox = Outbox(config.max_unsent_bytes)
        self._messages = Feed[Message](config.max_unread, config.max_unread_bytes)
        self._events = Feed[Event](config.max_unread, config.max_unread_bytes)
        self._core: Core | None = None
        self._task: asyncio.Task[None] | None = None
        self._state = "joining"
        self._started = False
        self._leaving = False
        self._start_over = asyncio.Event()  # The node has become a member, or never will.
        self._end: Stopped | None = None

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

    async def start(self, *, timeout: float | None = None) -> None:
        """Return once the node is a member. If this fails or is cancelled, the node is stopped."""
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
        """Stop without a word to the cluster, which evicts the node in time. See `leave`."""
        self._finish("the node has been stopped")
        await self._transport.close()
        if self._task:
            await asyncio.wait([self._task])

    async def leave(self, *, timeout: float | None = 60) -> None:
        """Commit the broadcasts called so far, give up the seat, and stop.

        The node ends up stopped even if this times out or is cancelled.
        """
        if self._state == "left":
            await self.stop()
            return
        task = self._running_task()
        self._leaving = True
        self._driver.wake()
        try:
            async with within(timeout, lambda: "the node has stopped, and is left to be evicted"):
                await asyncio.wait([task])
            if self._state != "left":
                self._check_not_ended()
        finally:
            await self.stop()

    def status(self) -> Status:
        """This node's own view, at this moment. Raises `Stopped` only if the node has failed."""
        if self._end and self._end.__cause__:
            self._check_not_ended()
        if self._core is None:
            return Status(self.id, "joining", "", None, 0, (), (), 0, "a call to start()", True)
        status = self._core.status()
        if self._end and status.state != "left":
            return replace(status, state="stalled", waiting_for="nothing: it has been stopped")
        return replace(status, busy=True) if self._leaving and not self._end else status

    async def broadcast(
        self, payload: bytes, topic: str = "", *, timeout: float | None = None
    ) -> None:
        """Return once this node's cluster has committed the message. Calls keep their order.

        After a time-out, a cancellation or a stop, it may yet be delivered, but never twice.
        """
        _check_topic(topic)
        if not isinstance(payload, bytes):
            raise TypeError(f"a payload is bytes, not {type(payload).__name__}")
        if len(payload) > MAX_PAYLOAD:
            raise LimitError(
                f"a payload is at most {MAX_PAYLOAD} bytes, not {len(payload)}; send it in parts"
            )
        self._running_task()
        if self._leaving:
            raise Stopped("the node is leaving, and takes no more broadcasts")
        receipt = self._outbox.add(topic, payload)
        self._driver.wake()
        try:
            async with within(timeout, self._explain_broadcast):
                committed = await receipt
        finally:
            self._outbox.waiting.pop(receipt, None)
        if not committed:
            self._check_not_ended()
            raise Error(
                "the node lost its seat with this broadcast in flight, so it may or may not be"
                " delivered; send it again if a duplicate does no harm"
            )

    def subscribe(self, topic: str = "") -> Subscription[Message]:
        """The broadcasts on exactly this topic from now on. It may be called before `start`."""
        _check_topic(topic)
        self._check_not_ended()
        return self._messages.subscribe(topic)

    def events(self) -> Subscription[Event]:
        """The changes of membership from now on. It may be called before `start`."""
        self._check_not_ended()
        return self._events.subscribe()

    def _make_transport(self) -> Transport:
        config = self._config
        return TcpTransport(
            config.identity,
            admission_of(config),
            config.certificate,
            listen=config.listen,
            advertise=config.advertise,
            limits=config.limits,
        )

    async def _launch(self) -> None:
        """Listen, and set the core going."""
        config = self._config
        self._started = True
        try:
            await self._transport.start(self._driver.on_packet)
        except OSError as error:
            raise Error(f"cannot listen on {config.listen}: {error}; change `listen`") from error
        except RuntimeError:
            self._check_not_ended()
            raise
        core = self._core = self._core_type(
            config.identity,
            admission_of(config),
            self._transport.address,
            seeds=config.seeds,
            timing=config.timing,
            entropy=os.urandom(32),
        )
        self._log.info("listening", id=self.id, address=self._transport.address)
        self._task = asyncio.create_task(self._run(core), name=f"now-node-{self.id[:8]}")

    async def _become_member(self) -> None:
        while not self._start_over.is_set():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_REMINDER_SECONDS):
                    await self._start_over.wait()
            if not self._start_over.is_set():
                self._log.warning("not a member yet", waiting_for=self.status().waiting_for)
        self._check_not_ended()

    async def _run(self, core: Core) -> None:
        try:
            if founders_of(self._config):
                core.found(clock(), params_of(self._config), self._config.certificate)
            else:
                core.join(clock())
            await self._driver.run(core, lambda: self._submit(core), lambda o: self._take(core, o))
        except Exception as error:  # noqa: BLE001 - every caller gets it, as the cause of `Stopped`
            self._log.critical("failed", traceback=traceback.format_exc())
            self._finish(f"the node failed with {error!r}; this is a bug in NOW", error)
            self._transport.abort()
        else:
            self._finish("the node has left the network")
            await self._transport.close()
        finally:
            self._finish("the node's task was cancelled")

    def _submit(self, core: Core) -> None:
        self._outbox.submit(core.broadcast)
        if self._leaving and not self._outbox.waiting:
            core.leave()  # Asking again changes nothing.

    def _take(self, core: Core, output: Output) -> None:
        for note in output.notes:
            match note:
                case Message():
                    self._messages.publish(note, note.topic, len(note.payload))
                case Sent():
                    self._outbox.settle(note)
                    if self._outbox.waiting:
                        self._driver.wake()
                case Event():
                    if note.node == self.id:
                        self._log.info(note.kind, cluster=note.cluster)
                    self._events.publish(note)
                case Missed():
                    self._log.warning("fell behind the network", missed=note.broadcasts)
                    self._messages.miss(note.broadcasts)
                    self._events.miss(note.broadcasts)
        for fault in output.faults:
            if self._faults.record(clock(), fault):
                cluster = core.status().cluster or ""
                self._events.publish(Event("misbehaved", cluster, fault.peer.hex()))
        if (state := core.state) != self._state:
            self._state = state
            self._log.info("state changed", state=state, cluster=core.status().cluster)
            if state == "member":
                self._start_over.set()

    def _finish(self, reason: str, failure: Exception | None = None) -> None:
        """End the task and release every caller. The first reason stands."""
        if self._end:
            return
        self._end = Stopped(reason)
        self._end.__cause__ = failure
        if self._task and self._task is not asyncio.current_task():
            self._task.cancel()
        self._start_over.set()
        self._outbox.abandon()
        for feed in (self._messages, self._events):
            feed.end(self._end if failure else None)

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

    def _explain_broadcast(self) -> str:
        cause = self.status().waiting_for or "its cluster"
        return f"the broadcast is not committed, though it may yet be: the node waits for {cause}"


def _check_topic(topic: str) -> None:
    if not isinstance(topic, str):
        raise TypeError(f"a topic is str, not {type(topic).__name__}")
    if len(topic) > MAX_TOPIC:
        raise LimitError(f"a topic is at most {MAX_TOPIC} characters, not {len(topic)}")
    try:
        topic.encode()
    except UnicodeEncodeError:
        raise LimitError(f"a topic must be valid Unicode, not {topic!r}") from None
