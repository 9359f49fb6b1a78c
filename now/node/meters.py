"""Counters of what a node has done, for its metrics and its page. No decision reads them."""

import time
from collections import Counter, deque

from now.core import Output
from now.runtime.notes import Broadcasts, Event, Message, Missed

_RECENT_EVENTS = 256


class Meters:
    """Packets, blocks, faults, deliveries and events since the node started."""

    def __init__(self) -> None:
        self.stopped = False
        self.packets_received = 0
        self.bytes_received = 0
        self.packets_sent = 0
        self.bytes_sent = 0
        self.blocks = 0
        self.faults = 0
        self.delivered = 0
        self.missed = 0
        self.events: Counter[str] = Counter()
        self.recent: deque[tuple[float, Event]] = deque(maxlen=_RECENT_EVENTS)
        """The latest events, each with the Unix time at which this node heard of it."""

    def on_packet(self, packet: bytes) -> None:
        self.packets_received += 1
        self.bytes_received += len(packet)

    def on_turn(self, output: Output, blocks: int) -> None:
        self.blocks = blocks
        self.packets_sent += len(output.packets)
        self.bytes_sent += sum(len(packet.data) for packet in output.packets)
        self.faults += len(output.faults)
        for note in output.notes:
            match note:
                case Broadcasts():
                    self.delivered += len(note.payloads)
                case Message():
                    self.delivered += 1
                case Missed():
                    self.missed += note.broadcasts
                case Event():
                    self.events[note.kind] += 1
                    self.recent.append((time.time(), note))
