"""What one peer, or one party with many keys, cannot take from the others."""

import asyncio

from transport import log
from transport.handshakes import source_of

MIB = 1 << 20


async def test_one_peer_can_be_paused_alone(harness):
    a, loud, quiet = [await harness.start() for _ in range(3)]
    a.transport.pause_reading(loud.key)
    packets = [b"%d" % number for number in range(2000)]
    for packet in packets:
        loud.send(a, packet)
    await harness.until(lambda: harness.channel_ends() == 2)
    await harness.connect(quiet, a)
    a.transport.pause_reading()
    a.transport.resume_reading()
    await harness.connect(quiet, a)
    assert not a.received
    a.transport.resume_reading(loud.key)
    await harness.until(lambda: a.packets == packets)


async def test_a_burst_of_tiny_packets_lets_the_loop_turn(harness):
    a, b = await harness.start(), await harness.start()
    await harness.connect(b, a)
    for _ in range(20_000):
        b.send(a, b"")
    while (before := len(a.received)) < 20_000:
        await asyncio.sleep(0)
        assert len(a.received) - before <= 1024


async def test_peers_that_do_not_read_give_way_to_one_that_does(harness):
    a = await harness.start(
        max_packet=MIB, max_backlog=4 * MIB, max_sending=6 * MIB, stall_timeout=0.01
    )
    *deaf, reader = [await harness.start() for _ in range(5)]
    for node in deaf:
        await harness.connect(node, a)
        node.transport.pause_reading()

    def flood():
        for node in deaf:
            a.transport.send(node.key, None, bytes(MIB))
        return harness.logged("wait to be read")

    await harness.until(flood)
    await harness.connect(reader, a)
    await harness.until(lambda: a.send(reader, bytes(MIB)))
    await harness.until(lambda: reader.received)


async def test_what_all_channels_queue_is_bounded_and_is_given_back(harness):
    a = await harness.start(
        max_packet=MIB, max_backlog=4 * MIB, max_sending=5 * MIB, stall_timeout=600
    )
    readers = [await harness.start() for _ in range(2)]
    for node in readers:
        await harness.connect(node, a)
    for total in (5, 10, 15):
        assert sum(a.send(node, bytes(MIB - 8)) for node in readers * 3) == 5
        await harness.until(
            lambda total=total: sum(len(node.received) for node in readers) == total
        )


async def test_whole_packets_do_not_count_as_unfinished(harness):
    a, b = await harness.start(max_packet=MIB, max_receiving=MIB), await harness.start()
    for _ in range(8):
        b.send(a, bytes(MIB))
    await harness.until(lambda: len(a.received) == 8)


def test_a_flood_of_one_event_is_counted_and_hides_no_other(caplog, monkeypatch):
    caplog.set_level("INFO", "transport")
    rationed, now = log.RationedLog(), log.time.monotonic()
    for _ in range(1000):
        rationed.info("common")
    rationed.info("rare")
    assert caplog.messages == ["event=common"] * 20 + ["event=rare"]
    with monkeypatch.context() as patch:
        patch.setattr(log.time, "monotonic", lambda: now + 3600)
        rationed.info("common")
    assert caplog.messages[-1] == "event=common unlogged=980"


def test_a_source_is_an_ipv4_address_or_an_ipv6_network():
    assert source_of("::ffff:192.0.2.1") == source_of("192.0.2.1") != source_of("192.0.2.2")
    assert source_of("2001:db8::1") == source_of("2001:db8::2") != source_of("2001:db8:0:1::1")
    assert source_of("fe80::1%eth0") == source_of("fe80::2")
