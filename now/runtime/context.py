"""All that protocol code may do to the world: send, persist, sign, blame, and wait.

Nothing takes effect at once. Effects collect until the driver takes them in one batch, and the
driver persists that batch's writes before it sends its packets.
"""

import heapq
import math
from collections import Counter, deque
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

from now.runtime.clock import MAX_SLOWDOWN, Clock
from now.runtime.recovered import Path, Recovered
from now.runtime.roster import Roster
from now.runtime.settings import Timing
from now.runtime.wire import Genesis, Signatures, messages
from now.runtime.writes import Write
from over import Dice
from transport.codec import MAX_BUNDLE, Malformed
from transport.identity import Admission, Identity

Verify = Callable[[bytes, bytes, bytes, bytes, bytes], bool]

_M = TypeVar("_M")

# Messages are at most a block and a little more, so a packet stays under the transport's 8 MiB.
_PACKET_BYTES = 2**20
# A small request can ask for much, so replies have an allowance for each beat.
_PEER_REPLY_BYTES = 16 * 2**20
_REPLY_BYTES = 256 * 2**20
# An answer takes some turns here and at the peer, each of which may be as late as a timer was.
_LAG_TURNS = 8
_MAX_LAG = 500
_ROUND_TRIPS = 2

BLOCK_ANSWERS = 3
"""A block takes five steps through its collector, or about as long as so many answers."""


class Packet(NamedTuple):
    peer: bytes | None
    """None for a seed, whose key is not known yet."""

    address: str | None
    """None for a reply, which goes over the channel that the request came by."""

    data: bytes


class Fault(NamedTuple):
    """Something that no honest node does."""

    peer: bytes
    reason: str


class Timer:
    """A pending action. One that is made without an action has already run out."""

    __slots__ = ("action",)

    def __init__(self, action: Callable[[], None] | None = None) -> None:
        self.action = action

    @property
    def pending(self) -> bool:
        return self.action is not None

    def cancel(self) -> None:
        self.action = None


class Context:
    """One node's clock, timers, key and private randomness, and the effects of its present turn."""

    def __init__(
        self,
        identity: Identity,
        admission: Admission,
        address: str,
        timing: Timing,
        entropy: bytes,
        verify: Verify,
    ) -> None:
        self.key = identity.key
        self.admission = admission
        self.address = address
        self.genesis: bytes | None = None
        """Tells networks of one name apart. A node has it from its first seat on."""
        self.timing = timing
        self.dice = Dice(entropy, "node")
        """This node's private randomness."""
        self.now = 0
        """Milliseconds, by `clock`."""
        self.clock = Clock()
        self.round_trip = 0
        """How long one to most of this node's cluster takes, in the driver's milliseconds."""
        self.slowest_answer = 0
        """The most that `patience` has lately allowed for one. It is for waits of many beats."""
        self.recovered = Recovered({})
        self.named: Counter[bytes] = Counter()
        """The keys in the rosters that this node holds. Strangers cannot use up their room."""
        self.writes: list[Write] = []
        self.must_sync = False
        """Whether anything waits for `writes`."""
        self.faults: list[Fault] = []
        self.blocks = 0
        self._handlers: dict[type, Callable[[bytes, Any], None]] = {}
        self._identity = identity
        self._verify = verify
        self._timers: list[tuple[int, int, Timer]] = []
        self._timers_made = 0
        self._lag = 0
        self._queueing = 0
        self._mean_delay = 0
        self._measured_at = 0
        self._synced_at = 0
        self._soon: dict[Callable[[], None], None] = {}
        self._to_self: deque[object] = deque()
        self._outgoing: dict[bytes, list[bytes]] = {}
        self._addresses: dict[bytes, str] = {}
        self._to_seeds: list[Packet] = []
        self._replied: dict[bytes, int] = {}
        self._replied_in_all = 0

    def advance(self, real: int) -> None:
        """Take the driver's time."""
        self.now = self.clock.advance(real)

    def on(self, kind: type[_M], handler: Callable[[bytes, _M], None]) -> None:
        self._handlers[kind] = handler

    def handle(self, sender: bytes, message: object) -> None:
        """Give a message to its handler. Those that unpack more of it do so before all else."""
        try:
            self._handlers[type(message)](sender, message)
        except Malformed as error:
            self.blame(sender, f"sent a malformed message: {error}")

    def send(self, key: bytes, address: str, message: object) -> None:
        self.multicast(((key, address),), message)

    def multicast(self, peers: Iterable[tuple[bytes, str]], message: object) -> None:
        """Send to each peer that has an address. This node's own copy skips the network."""
        data = messages.encode(message)
        for key, address in peers:
            if key == self.key:
                self._to_self.append(message)
            elif address:
                self._addresses[key] = address
                self._outgoing.setdefault(key, []).append(data)

    def reply(self, key: bytes, message: object) -> None:
        if key == self.key:
            self._to_self.append(message)
        elif self._replied.get(key, 0) < _PEER_REPLY_BYTES and (
            self._replied_in_all < _REPLY_BYTES or key in self.named
        ):
            data = messages.encode(message)
            self._replied[key] = self._replied.get(key, 0) + len(data)
            self._replied_in_all += len(data)
            self._outgoing.setdefault(key, []).append(data)

    @property
    def recipients(self) -> list[bytes]:
        """The peers that get a packet in this turn anyway."""
        return list(self._outgoing)

    def beat(self) -> None:
        self._replied, self._replied_in_all = {}, 0
        self.slowest_answer = max(self.patience(0), self.slowest_answer * 15 // 16)
        self._mean_delay = (15 * self._mean_delay + self.patience(0)) // 16
        self._lag = self._lag * 3 // 4
        if not self.writes:
            self._synced_at = self.now
        self.must_sync |= self.now - self._synced_at > self.timing.suspect
        # A node that is between seats measures none, and goes by its last for a while.
        if self.now - self._measured_at > 2 * self.timing.suspect:
            self.round_trip //= 2

    def send_to_seed(self, address: str, message: object) -> None:
        data = messages.bundle([*self._head(), messages.encode(message)])
        self._to_seeds.append(Packet(None, address, data))

    def persist(self, path: Path, value: bytes | None) -> None:
        """Have this durable before anything of this turn reaches a peer or the user."""
        self.writes.append(Write(path, value))
        self.must_sync = True

    def persist_later(self, path: Path, value: bytes | None) -> None:
        """For what no packet depends on. It shares the next sync, so a crash may undo it."""
        self.writes.append(Write(path, value))

    def take_writes(self) -> list[Write]:
        """All writes so far, in their order, if it is time for a sync."""
        if not self.must_sync:
            return []
        writes, self.writes, self.must_sync, self._synced_at = self.writes, [], False, self.now
        return writes

    def blame(self, peer: bytes, reason: str) -> None:
        self.faults.append(Fault(peer, reason))

    def sign(self, purpose: bytes, data: bytes) -> bytes:
        return self._identity.sign(self.admission.network, purpose, data)

    def verify(self, key: bytes, purpose: bytes, data: bytes, signature: bytes) -> bool:
        return self._verify(key, self.admission.network, purpose, data, signature)

    def verify_quorum(
        self, roster: Roster, purpose: bytes, data: bytes, signatures: Signatures
    ) -> bool:
        """Whether exactly a quorum of distinct members signed `data`."""
        enough = len(signatures) == roster.quorum
        return enough and self.verify_members(roster, purpose, data, signatures)

    def verify_members(
        self, roster: Roster, purpose: bytes, data: bytes, signatures: Signatures
    ) -> bool:
        """Whether these are distinct members' signatures of `data`."""
        return len(signatures) == len(dict(signatures)) and all(
            index < roster.size and self.verify(roster.keys[index], purpose, data, signature)
            for index, signature in signatures
        )

    def after(self, delay: int, action: Callable[[], None]) -> Timer:
        timer = Timer(action)
        self._timers_made += 1
        heapq.heappush(self._timers, (self.now + delay, self._timers_made, timer))
        return timer

    def patience(self, delay: int, answers: int = 1) -> int:
        """Stretch a time-out for so many answers in a row by how slow things have lately been.

        That is how late this node's timers have run, as in Lifeguard, or how long its round trips
        have taken. A node would otherwise take delay for loss, and ask again, adding to the load.
        """
        return delay + answers * max(_LAG_TURNS * self._lag, _ROUND_TRIPS * self._queueing)

    def leisure(self, answers: int) -> int:
        """How long work may wait to be batched: as long as so many answers, if things are slow."""
        return self.patience(0, answers) if self.patience(0) > 2 * self.timing.grace else 0

    @property
    def loaded(self) -> bool:
        """Whether answers have been `grace` late for many beats, and are still half as late."""
        return min(self._mean_delay, 2 * self.patience(0)) > self.timing.grace

    @property
    def overloaded(self) -> bool:
        """Whether things are so slow that an answer may take a beat longer than it should."""
        return self.patience(0) > self.timing.beat

    def unslowed(self, delay: int) -> int:
        """A delay that takes this long in the driver's time, at the clock's present pace."""
        return math.ceil(delay / self.clock.slowdown)

    def beats(self, delay: int, answers: int = 1) -> int:
        """The `patience` of a time-out that is counted in beats."""
        return self.patience(delay, answers) // self.timing.beat

    def note_round_trip(self, milliseconds: int) -> None:
        self.round_trip, self._measured_at = milliseconds, self.now

    def set_pace(self) -> None:
        """Go by the last round trip from now on.

        Time-outs as they are set allow for one of up to `grace`, and `patience` for up to a beat.
        """
        beat, milliseconds = self.timing.beat, self.round_trip
        self._queueing = max(0, min(milliseconds, beat) - self.timing.grace)
        self.clock.slowdown = min(max(1, milliseconds / beat), MAX_SLOWDOWN)

    def soon(self, action: Callable[[], None]) -> None:
        """Run `action` once before this turn ends, however often it is asked for."""
        self._soon[action] = None

    def run_due(self) -> None:
        """Run the timers that are due, then all that this turn has put off."""
        timers = self._timers
        while timers and timers[0][0] <= self.now:
            due, _, timer = heapq.heappop(timers)
            action, timer.action = timer.action, None
            if action:
                self._lag = max(self._lag, min(self.now - due, _MAX_LAG))
                action()
        while self._to_self or self._soon:
            while self._to_self:
                self.handle(self.key, self._to_self.popleft())
            actions, self._soon = self._soon, {}
            for action in actions:
                action()

    def deadline(self) -> int | None:
        """In the driver's time."""
        timers = self._timers
        while timers and timers[0][2].action is None:
            heapq.heappop(timers)
        return self.clock.when(timers[0][0]) if timers else None

    def take_packets(self) -> list[Packet]:
        """This turn's messages, in one packet for each peer unless they are very many."""
        packets, self._to_seeds = self._to_seeds, []
        last: list[bytes] = []
        bundles: list[bytes] = []
        for key, queue in self._outgoing.items():
            if queue != last:  # The members of a roster mostly get the same.
                last, bundles = queue, _bundles(self._head(), queue)
            for data in bundles:
                packets.append(Packet(key, self._addresses.get(key), data))
        self._outgoing.clear()
        self._addresses.clear()
        return packets

    def _head(self) -> tuple[bytes, ...]:
        return _head(self.genesis) if self.genesis else ()


class Repeater:
    """Runs an action at growing intervals, from `start` until `stop`."""

    def __init__(self, ctx: Context, action: Callable[[], None], answers: int = 1) -> None:
        """What it waits for takes so many `answers` in a row."""
        self.runs = 0
        self._answers = answers
        self._ctx = ctx
        self._action = action
        self._timer = Timer()

    def start(self) -> None:
        if not self._timer.pending:
            delay = self._ctx.patience(self._ctx.timing.resend << min(self.runs, 3), self._answers)
            self._timer = self._ctx.after(delay, self._run)

    def stop(self) -> None:
        self._timer.cancel()
        self.reset()

    def reset(self) -> None:
        """Go back to the shortest interval, after the one that is under way."""
        self.runs = 0

    def close(self) -> None:
        """Stop for good. Its owner is then freed at once, and not by a rare full collection."""
        self.stop()
        self._action = lambda: None

    def _run(self) -> None:
        self.runs += 1
        self.start()
        self._action()


@lru_cache(maxsize=8)
def _head(genesis: bytes) -> tuple[bytes, ...]:
    return (messages.encode(Genesis(genesis)),)


def _bundles(head: tuple[bytes, ...], queue: list[bytes]) -> list[bytes]:
    bundles, start, size = [], 0, 0
    for end, data in enumerate(queue, 1):
        size += len(data)
        if size >= _PACKET_BYTES or len(head) + end - start == MAX_BUNDLE or end == len(queue):
            bundles.append(messages.bundle([*head, *queue[start:end]]))
            start, size = end, 0
    return bundles
