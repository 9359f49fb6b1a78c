"""Broadcast: the same messages everywhere, once, in their sender's order, and never forged."""

from collections import defaultdict, deque

from now.apps.notes import Message, Missed, Sent
from now.core import Output
from now.lab.checks import Violation, name
from now.lab.world import Host, World


class Delivery:
    def __init__(self, world: World) -> None:
        self.sent = 0
        self.delivered = 0
        self._world = world
        self._payloads: defaultdict[str, set[bytes]] = defaultdict(set)
        self._unanswered: defaultdict[Host, deque[tuple[int, bytes]]] = defaultdict(deque)
        self._promised: set[bytes] = set()  # Committed, by their sender's word, and not yet seen.
        self._first: dict[tuple[str, int], tuple[Message, int]] = {}
        self._seen: set[bytes] = set()
        self._member_since: dict[Host, int] = {}
        self._got: defaultdict[Host, dict[str, list[int]]] = defaultdict(dict)

    def broadcast(self, host: Host, size: int | None = None) -> None:
        self.sent += 1
        payload = (b"%d" % self.sent).ljust(size or self._world.random.randrange(200))
        self._payloads[host.key.hex()].add(payload)
        self._unanswered[host].append((host.core.broadcast("sim", payload), payload))
        self._world.wake(host)

    def observe(self, host: Host, output: Output) -> None:
        if not host.honest:
            return
        if host not in self._member_since and host.core.state == "member":
            self._member_since[host] = self._world.now
        for note in output.notes:
            if isinstance(note, Message):
                self._on_message(host, note)
            elif isinstance(note, Missed):
                raise Violation(f"{name(host.key)} missed {note.broadcasts} broadcasts")
            elif isinstance(note, Sent):
                calls = self._unanswered[host]
                while calls and calls[0][0] <= note.call:
                    payload = calls.popleft()[1]
                    if note.committed and payload not in self._seen:
                        self._promised.add(payload)

    def outstanding(self) -> str | None:
        """What has yet to happen before every broadcast has reached every member."""
        if self._promised:
            return f"{len(self._promised)} committed broadcasts have reached nobody"
        for host in self._world.honest():
            if self._unanswered[host]:
                return f"a broadcast of {name(host.key)} is not committed"
            got, since = self._got[host], self._member_since.get(host, self._world.now)
            for (sender, seq), (_, at) in self._first.items():
                if at > since and seq not in got.get(sender, ()):
                    return f"{name(host.key)} has not delivered {seq} of {sender[:8]}"
        return None

    def _on_message(self, host: Host, message: Message) -> None:
        self.delivered += 1
        sender, who = message.sender, f"{message.seq} of {message.sender[:8]}"
        first = self._first.get((sender, message.seq))
        if first is None:
            self._first[sender, message.seq] = message, self._world.now
            if self._world.hosts[bytes.fromhex(sender)].honest:
                if message.payload not in self._payloads[sender]:
                    raise Violation(f"{who} is forged, or repeats an earlier broadcast")
                self._payloads[sender].remove(message.payload)
            self._seen.add(message.payload)
            self._promised.discard(message.payload)
        elif first[0] != message:
            raise Violation(f"honest nodes delivered different messages as {who}")
        got = self._got[host].setdefault(sender, [])
        if got and message.seq <= got[-1]:
            raise Violation(f"{name(host.key)} delivered {who} after {got[-1]}")
        got.append(message.seq)
