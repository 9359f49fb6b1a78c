"""The fair queue, on a clock that only its packets move. A packet says what it costs."""

import pytest

from transport import Limits
from transport.inbox import Inbox


class Reader:
    limits = Limits(max_packet=1000)

    def __init__(self, max_bytes=10**9):
        self.now, self.paused, self.handled = 0.0, set(), []
        self.pause_reading, self.resume_reading = self.paused.add, self.paused.remove
        self.inbox = Inbox(self, max_bytes, clock=lambda: self.now, meter=lambda: self.now)

    def put(self, peer, milliseconds, count=1, size=0):
        for _ in range(count):
            self.inbox.put(peer, (b"%d" % milliseconds).ljust(size))

    def serve(self, seconds):
        self.inbox.serve(self._handle, seconds)

    def _handle(self, peer, packet):
        self.handled.append((peer, int(packet)))
        self.now += int(packet) / 1000


def test_each_peers_packets_keep_their_order():
    reader = Reader()
    for cost in range(10):
        reader.put(b"a", cost)
        reader.put(b"b", 9 - cost)
    reader.serve(10)
    assert [cost for peer, cost in reader.handled if peer == b"a"] == list(range(10))
    assert [cost for peer, cost in reader.handled if peer == b"b"] == list(range(9, -1, -1))
    assert reader.inbox.delay() is None


def test_a_quiet_peer_goes_before_a_flood_that_came_first():
    reader = Reader()
    reader.put(b"flooder", 10, count=1000)
    reader.serve(0.1)
    assert len(reader.handled) in (10, 11)
    reader.handled.clear()
    reader.put(b"honest", 1, count=20)
    reader.serve(0.019)
    assert {peer for peer, _ in reader.handled} == {b"honest"}


def test_busy_peers_share_the_time_and_not_the_count():
    reader = Reader()
    reader.put(b"heavy", 10, count=1000)
    reader.put(b"light", 1, count=1000)
    reader.serve(1)
    assert sum(cost for peer, cost in reader.handled if peer == b"light") == pytest.approx(500, 0.1)


@pytest.mark.parametrize(("cost", "share"), [(10, 1), (200, 0.25)])
def test_only_packets_that_take_long_leave_the_reader_idle(cost, share):
    reader = Reader()
    while reader.now < 60:
        if reader.inbox.delay() is None:
            reader.put(b"flooder", cost)  # An empty queue does not cancel its debt.
        reader.now += reader.inbox.delay() + 1e-9
        reader.serve(0.01)
    assert len(reader.handled) * cost / 1000 / reader.now == pytest.approx(share, 0.05)


def test_one_long_packet_costs_its_sender_no_rest():
    reader = Reader()
    reader.put(b"leader", 200)
    reader.put(b"leader", 1)
    reader.serve(1)
    assert len(reader.handled) == 2


def test_a_filling_inbox_pauses_its_senders_and_a_full_one_pauses_all():
    reader = Reader(max_bytes=1000)
    reader.put(b"early", 1)
    assert not reader.paused
    reader.put(b"0", 1, size=1000)
    assert reader.paused == {b"0"}
    for number in range(1, 8):
        assert None not in reader.paused
        reader.put(b"%d" % number, 1, size=1000)
    assert None in reader.paused
    reader.serve(1)
    assert (len(reader.handled), reader.paused) == (9, set())


def test_nobody_rests_while_reading_is_stopped_for_all():
    reader = Reader(max_bytes=1000)
    reader.put(b"flooder", 500)
    reader.serve(1)
    reader.put(b"flooder", 500, size=1000)
    assert reader.inbox.delay() > 0
    reader.put(b"flooder", 500, count=7, size=1000)
    assert reader.inbox.delay() == 0
    reader.serve(0.01)
    assert reader.paused == {b"flooder"}


def test_peers_that_have_gone_are_forgotten():
    reader = Reader()
    for number in range(5000):
        reader.put(b"%d" % number, 1)
        reader.serve(1)
    assert len(reader.handled) == 5000
    assert len(reader.inbox._senders) < 100


def test_clearing_lets_reading_go_on():
    reader = Reader(max_bytes=1)
    reader.put(b"a", 1, count=10, size=1000)
    assert reader.paused == {b"a", None}
    reader.inbox.clear()
    assert not reader.paused
    assert reader.inbox.delay() is None
