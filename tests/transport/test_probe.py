"""`probe` and `failure`: who listens at an address, and why a dial of it failed."""

import asyncio
import logging
import socket

import pytest

from transport import WIRE_VERSION, Admission, Answerer, Identity, Transport, session
from transport.codec import pack, unpack
from transport.failures import explain
from transport.session import Hello

tcp_only = pytest.mark.parametrize("kind", ["tcp"])


async def failure_of(harness, node, address, peer=None):
    node.transport.send(peer, address, b"packet")
    await harness.until(lambda: node.transport.failure(address))
    return node.transport.failure(address)


def take_certificate(node):
    credentials = node.transport._credentials
    credentials.certificate = None
    credentials.hello = pack(unpack(Hello, credentials.hello)._replace(certificate=None))


async def test_a_probe_tells_who_listens_and_disturbs_nobody(harness, caplog):
    a, other = await harness.start(), await harness.start()
    twin = await harness.start(a.identity)
    await harness.connect(twin, other)
    found = [await a.transport.probe(node.address) for node in (a, twin, other)]
    assert found == [Answerer.ITSELF, Answerer.TWIN, Answerer.OTHER]
    other.send(twin, b"still the twin's channel")
    await harness.until(lambda: twin.received)
    assert harness.logged("channel opened") == 2
    assert all(record.levelno == logging.DEBUG for record in caplog.records)


async def test_a_probe_can_tell_a_twin_and_nobody_else(harness):
    a, other = await harness.start(), await harness.start()
    twin, told = await harness.start(a.identity), asyncio.Queue()
    for node in (a, twin, other):
        node.transport.on_twin(lambda node=node: told.put_nowait(node))
    await a.transport.probe(twin.address)
    for node in (a, other, twin):
        await a.transport.probe(node.address, tell_twin=True)
    assert await told.get() is twin and told.empty()


async def test_a_probe_works_before_the_start_and_not_after_the_close(harness):
    a = await harness.start()
    late = harness.build(a.identity).transport
    assert await late.probe(a.address) is Answerer.TWIN
    assert late.failure(a.address) is None
    await late.close()
    with pytest.raises(OSError, match="closed"):
        await late.probe(a.address)


async def test_a_failed_probe_gives_the_reason_and_logs_nothing(harness, caplog):
    a, uncertified = await harness.start(), await harness.start()
    foreign, gone = await harness.start(admission=Admission.open("x")), await harness.stopped()
    take_certificate(uncertified)
    for address, reason in [
        (gone.address, "refused"),
        (foreign.address, "another network"),
        (uncertified.address, "requires a certificate"),
        ("0.0.0.0:1", "cannot be dialled"),
    ]:
        with pytest.raises(OSError, match=reason):
            await a.transport.probe(address)
        assert a.transport.failure(address) is None
    assert not caplog.records


@tcp_only
@pytest.mark.parametrize("end", ["timed out", "closed", "cancelled"])
async def test_a_probe_of_a_silent_listener_ends(harness, end):
    a = await harness.start(handshake_timeout=0.01 if end == "timed out" else 600)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        probe = asyncio.create_task(a.transport.probe(f"127.0.0.1:{silent.getsockname()[1]}"))
        if end != "timed out":
            await harness.until(lambda: a.transport._connections)
            probe.cancel() if end == "cancelled" else await a.transport.close()
        await asyncio.wait([probe])
    assert probe.cancelled() if end == "cancelled" else end in str(probe.exception())


async def test_a_subclass_from_before_probes_still_works(harness):
    class Old(Transport):
        _listen = _connect = _stop_listening = _wait_closed = None

    identity, limits = Identity.generate(), harness.build().transport.limits
    with pytest.raises(OSError, match="Old cannot probe"):
        await Old(identity, Admission.open("old"), None, limits).probe("node:1")


async def test_a_failure_names_its_cause(harness):
    a, b = await harness.start(), await harness.start()
    twin, foreign = (
        await harness.start(a.identity),
        await harness.start(admission=Admission.open("x")),
    )
    assert "this node itself" in await failure_of(harness, a, a.address)
    assert "this node's own key" in await failure_of(harness, a, twin.address)
    assert "`authority` or `open_network`" in await failure_of(harness, a, foreign.address)
    assert f"{b.key.hex()} answered" in await failure_of(harness, a, b.address, foreign.key)


async def test_a_refused_certificate_is_named(harness):
    a, b = await harness.start(), await harness.start()
    take_certificate(a)
    assert "does not accept this node's certificate" in await failure_of(harness, a, b.address)
    assert not b.received


async def test_a_failure_lasts_until_a_dial_succeeds(harness):
    a, gone = await harness.start(), await harness.stopped()
    assert a.transport.failure(gone.address) is None
    assert "refused" in await failure_of(harness, a, gone.address)
    back = await harness.start(listen=gone.address)
    await harness.until(lambda: back.received)
    assert a.transport.failure(gone.address) is None


@pytest.mark.parametrize("kind", ["memory"])
async def test_only_the_latest_failures_are_kept(harness):
    a = await harness.start(max_dials=2, dial_timeout=0.001)
    addresses = [f"nowhere:{port}" for port in range(1, 5)]
    for address in addresses:
        await failure_of(harness, a, address)
        await harness.until(lambda: not a.transport._dialer._dials)
    assert [each for each in addresses if a.transport.failure(each)] == addresses[2:]


def test_a_failure_is_one_short_printable_line():
    text = explain(OSError("\x1b[2J\n\u202e" * 1000))
    assert text.isprintable()
    assert len(text) <= 600


@tcp_only
async def test_both_sides_name_both_wire_versions(harness, monkeypatch):
    a, b = await harness.start(), await harness.start()
    with monkeypatch.context() as patch:
        patch.setattr(session, "pack", lambda _version: pack(WIRE_VERSION + 1))
        failure = await failure_of(harness, a, b.address)
    assert f"speaks wire version {WIRE_VERSION}" in failure
    assert harness.logged(f"version {WIRE_VERSION + 1}, not {WIRE_VERSION} as this node does")


@tcp_only
@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (b"", f"wire version is older than {WIRE_VERSION}"),
        (b"now/wire/\0\x63", f"version 99, not {WIRE_VERSION} as this node does: upgrade this"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", "does not speak this protocol"),
    ],
)
async def test_a_listener_of_another_kind_is_named(harness, answer, cause):
    class Stranger(asyncio.Protocol):
        def connection_made(self, transport):
            self.stream = transport

        def data_received(self, _data):
            self.stream.write(answer)
            self.stream.close()

    a = await harness.start(min_backoff=600, max_backoff=600)
    async with await asyncio.get_running_loop().create_server(Stranger, "127.0.0.1", 0) as server:
        address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        assert cause in await failure_of(harness, a, address)
