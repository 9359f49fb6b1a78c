"""What every transport promises. Each test runs on both transports and both event loops."""

import asyncio
import random

import pytest

from transport import Admission, AdmissionError, Authority, Identity, Limits

KIB, MIB = 1 << 10, 1 << 20
LOW, HIGH = sorted((Identity(b"x" * 32), Identity(b"y" * 32)), key=lambda identity: identity.key)
SMALL_QUEUES = {"max_packet": 64 * KIB, "max_backlog": 512 * KIB, "high_water": 128 * KIB}


def numbered(count):
    return [b"%d" % number for number in range(count)]


async def test_packets_arrive_in_order_with_their_sender(harness):
    a, b = await harness.start(), await harness.start()
    packets = [b"", *numbered(2000)]
    assert all(a.send(b, packet) for packet in packets)
    await harness.until(lambda: len(b.received) == len(packets))
    assert b.received == [(a.key, packet) for packet in packets]


async def test_packets_of_every_size_arrive_whole(harness):
    a, b = await harness.start(), await harness.start()
    block = random.Random(1).randbytes(MIB + 1) * 8
    packets = [block[:size] for size in (*range(65_513, 65_521), 8 * MIB, 1)]
    assert all(a.send(b, packet) for packet in packets)
    await harness.until(lambda: len(b.received) == len(packets))
    assert b.packets == packets
    with pytest.raises(ValueError, match="max_packet"):
        a.send(b, block)


async def test_a_packet_over_the_receivers_limit_ends_the_channel(harness):
    a, b = await harness.start(), await harness.start(max_packet=10)
    a.send(b, bytes(11))
    await harness.until(lambda: harness.logged("packet too large") and not harness.channel_ends())
    assert not b.received


async def test_a_reply_needs_a_channel_but_no_address(harness):
    a, b = await harness.start(), await harness.start()
    assert not b.transport.send(a.key, None, b"too early")
    b.on_packet = lambda peer, packet: b.transport.send(peer, None, packet.upper())
    a.send(b, b"ping")
    await harness.until(lambda: a.received)
    assert a.received == [(b.key, b"PING")]


async def test_a_seed_is_dialled_once_without_knowing_its_key(harness):
    a, seed = await harness.start(), await harness.start()
    for count in (1, 2, 3):
        assert a.transport.send(None, seed.address, b"hello")
        await harness.until(lambda count=count: len(seed.received) == count)
    assert harness.logged("channel opened") == 2


async def test_a_seed_that_is_down_is_named_and_tried_until_it_is_up(harness):
    a, down = await harness.start(), await harness.stopped()
    assert a.transport.send(None, down.address, b"hello")
    await harness.until(lambda: harness.logged(f'"waiting for peer" address={down.address}'))
    seed = await harness.start(listen=down.address)
    await harness.until(lambda: seed.packets == [b"hello"])


async def test_a_dial_is_abandoned_with_its_packets(harness):
    a, down = await harness.start(dial_timeout=0.01), await harness.stopped()
    a.send(down, b"stale")
    await harness.until(lambda: harness.logged("dial abandoned"))
    b = await harness.start(down.identity, listen=down.address)
    await harness.connect(b, a)
    a.send(b, b"fresh")
    await harness.until(lambda: b.received)
    assert b.packets == [b"fresh"]


async def test_a_node_never_talks_to_itself(harness):
    a = await harness.start()
    assert not a.send(a, b"me")
    a.transport.send(None, a.address, b"me, as a seed")
    await harness.until(lambda: harness.logged("this node itself"))
    assert not a.received


async def test_the_wrong_key_gets_nothing_and_delays_nobody(harness):
    a, b, other = await harness.start(), await harness.start(), await harness.start()
    a.transport.send(b.key, other.address, b"first")
    await harness.until(lambda: harness.logged(f"but {other.identity.id} answered"))
    a.send(b, b"second")
    await harness.until(lambda: len(b.received) == 2)
    assert not other.received


@pytest.mark.parametrize("address", ["", "host", "[::1", "0.0.0.0:1", "127.0.0.1:0", "a\0b:1"])
async def test_a_malformed_address_is_only_a_dropped_packet(harness, address):
    a = await harness.start()
    assert not a.transport.send(LOW.key, address, b"packet")
    assert not a.transport.send(None, address, b"packet")


@pytest.mark.parametrize("listen", ["0.0.0.0:0", "[::]:0"])
async def test_a_wildcard_is_not_advertised(harness, listen):
    with pytest.raises(ValueError, match="cannot advertise the wildcard"):
        harness.build(listen=listen)


async def test_an_address_in_use_is_refused(harness):
    a, b = await harness.start(), await harness.start()
    with pytest.raises(OSError, match="in use"):
        await harness.start(listen=b.address)
    await harness.connect(a, b)


async def test_a_node_without_a_certificate_gets_nowhere(harness):
    a = await harness.start()
    # It has the right network id, and does not hold itself to the network's rule.
    intruder = await harness.start(admission=Admission(harness.authority.admission.network, None))
    intruder.send(a, b"in")
    await harness.until(lambda: harness.logged("requires a certificate"))
    a.send(intruder, b"out")
    await harness.until(lambda: harness.logged(f'{intruder.address} reason="this network requires'))
    assert not a.received
    assert not intruder.received


async def test_a_node_is_told_at_once_that_it_is_not_admitted(harness):
    with pytest.raises(AdmissionError, match="requires a certificate"):
        harness.build(admission=Authority.generate().admission)


async def test_open_networks_admit_anyone_and_stay_apart(harness):
    a, b, c = [
        await harness.start(admission=Admission.open(name)) for name in ("one", "one", "two")
    ]
    await harness.connect(a, b)
    a.send(c, b"packet")
    await harness.until(lambda: harness.logged("another network"))
    assert not c.received


@pytest.mark.parametrize("head_start", range(8))
async def test_dialling_each_other_leaves_one_channel_and_loses_nothing(harness, head_start):
    a, b = await harness.start(), await harness.start()
    packets = numbered(60)
    for turn in range(len(packets) + head_start):
        if turn < len(packets):
            assert a.send(b, packets[turn])
        if turn >= head_start:
            assert b.send(a, packets[turn - head_start])
        await asyncio.sleep(0)
    await harness.until(lambda: len(a.received) == len(b.received) == len(packets))
    assert sorted(a.packets) == sorted(b.packets) == sorted(packets)
    await harness.until(lambda: harness.channel_ends() == 2)
    assert a.transport.send(b.key, None, b"") and b.transport.send(a.key, None, b"")


@pytest.mark.parametrize(("stays", "restarts"), [(LOW, HIGH), (HIGH, LOW)], ids=["low", "high"])
async def test_a_fresh_connection_replaces_one_that_lingers(harness, stays, restarts):
    a, old = await harness.start(stays, linger=0.02), await harness.start(restarts)
    await harness.connect(a, old)
    old.transport.pause_reading()  # to `a`, as good as dead
    new = await harness.start(restarts)
    await harness.connect(new, a)
    a.transport.send(new.key, None, b"packet")
    await harness.until(lambda: new.packets == [b"packet"])
    await harness.until(lambda: harness.logged(f'"channel closed" peer={old.identity.id}'))


@pytest.mark.parametrize("moves", [False, True])
async def test_a_peer_is_reached_again_after_a_crash(harness, moves):
    a, b = await harness.start(), await harness.start()
    await harness.connect(a, b)
    b.transport.abort()
    assert not b.send(a, b"from the grave")
    await harness.until(lambda: not harness.channel_ends())
    a.send(b, b"first")
    again = await harness.start(b.identity, listen=None if moves else b.address)
    a.send(again, b"second")
    await harness.until(lambda: again.packets == [b"first", b"second"])


async def test_an_idle_channel_is_closed_and_dialled_again(harness):
    a, b = await harness.start(idle_timeout=0.02), await harness.start()
    await harness.connect(a, b)
    await harness.until(lambda: not harness.channel_ends())
    await harness.connect(a, b)


async def test_a_pause_takes_effect_at_once_and_loses_nothing(harness):
    a, b = await harness.start(), await harness.start()

    def take_one(peer, packet):
        b.received.append((peer, packet))
        b.transport.pause_reading()

    b.on_packet = take_one
    for packet in numbered(5):
        a.send(b, packet)
    for count in range(1, 6):
        await harness.until(lambda count=count: len(b.received) >= count)
        assert b.packets == numbered(count)
        b.transport.resume_reading()


async def test_a_slow_reader_congests_its_sender_and_the_queue_is_bounded(harness):
    a, b = await harness.start(stall_timeout=60, **SMALL_QUEUES), await harness.start()
    await harness.connect(a, b)
    b.transport.pause_reading()
    accepted = 0
    while a.send(b, bytes(64 * KIB)):
        accepted += 1
        assert accepted < 1000
        await asyncio.sleep(0)
    assert a.transport.congested
    assert not b.received
    b.transport.resume_reading()
    await harness.until(lambda: len(b.received) == accepted)
    assert not a.transport.congested


async def test_a_peer_that_stops_reading_does_not_congest_for_ever(harness):
    a, b = await harness.start(stall_timeout=0.01, **SMALL_QUEUES), await harness.start()
    await harness.connect(a, b)
    b.transport.pause_reading()
    await harness.until(lambda: not a.send(b, bytes(64 * KIB)) and not a.transport.congested)


async def test_what_waits_for_dials_is_bounded_and_congests_nobody(harness):
    a = await harness.start(max_waiting=640 * KIB, max_dials=2, **SMALL_QUEUES)
    first, second, third = [await harness.stopped() for _ in range(3)]
    assert sum(a.send(first, bytes(60 * KIB)) for _ in range(20)) == 8
    assert sum(a.send(second, bytes(60 * KIB)) for _ in range(20)) == 2
    assert not a.send(third, b"")
    assert not all(a.send(first, b"") for _ in range(10_000))
    assert not a.transport.congested


async def test_one_peer_too_many_displaces_another(harness):
    hub = await harness.start(max_peers=2)
    peers = [await harness.start() for _ in range(3)]
    for peer in peers:
        await harness.connect(peer, hub)
    reachable = [hub.transport.send(peer.key, None, b"") for peer in peers]
    assert reachable[-1]
    assert sum(reachable) == 2


async def test_close_flushes_even_before_the_dial_is_done(harness):
    a, b = await harness.start(close_timeout=20), await harness.start()
    packets = [bytes(MIB), b"goodbye"]
    for packet in packets:
        a.send(b, packet)
    await a.transport.close()
    assert b.packets == packets
    assert not a.send(b, b"too late")


async def test_close_does_not_wait_for_ever(harness):
    a, b, down = (
        await harness.start(close_timeout=0.01),
        await harness.start(),
        await harness.stopped(),
    )
    await harness.connect(a, b)
    b.transport.pause_reading()
    a.send(b, bytes(8 * MIB))
    a.send(down, b"packet")
    await a.transport.close()


@pytest.mark.parametrize("turns", range(10))
async def test_a_crash_at_any_point_of_a_dial_leaves_nothing_behind(harness, turns):
    a, b, c = await harness.start(), await harness.start(), await harness.start()
    a.send(b, b"packet")
    b.send(c, b"packet")
    for _ in range(turns):
        await asyncio.sleep(0)
    b.transport.abort()
    seen = len(b.received)
    await b.transport.close()
    await harness.until(lambda: not harness.channel_ends())
    assert len(b.received) == seen


async def test_the_callback_may_abort_the_transport(harness):
    a, b = await harness.start(), await harness.start()
    b.on_packet = lambda *received: (b.received.append(received), b.transport.abort())
    for packet in numbered(3):
        a.send(b, packet)
    await harness.until(lambda: b.received and not harness.channel_ends())
    assert b.packets == numbered(1)


async def test_a_failing_callback_is_reported_and_costs_no_other_packet(harness):
    a, b = await harness.start(), await harness.start()
    reported = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: reported.append(context))
    b.on_packet = lambda _, packet: b.received.append(6 // int(packet))
    for packet in numbered(3):
        a.send(b, packet)
    await harness.until(lambda: b.received == [6, 3])
    assert [type(context["exception"]) for context in reported] == [ZeroDivisionError]


async def test_misuse_raises(harness):
    a, unstarted = await harness.start(), harness.build()
    with pytest.raises(RuntimeError, match="not started"):
        unstarted.send(a, b"packet")
    with pytest.raises(RuntimeError, match="only once"):
        await a.transport.start(a.on_packet)
    with pytest.raises(ValueError, match="a peer or an address"):
        a.transport.send(None, None, b"packet")


@pytest.mark.parametrize(
    "limits", [{"linger": 0}, {"max_backlog": MIB}, {"high_water": 16 * MIB}, {"min_backoff": 9}]
)
def test_limits_that_cannot_work_are_refused(limits):
    with pytest.raises(ValueError, match=next(iter(limits))):
        Limits(**limits)
