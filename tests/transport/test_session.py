"""The encrypted session, against edited, replayed and fragmented streams."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from transport import Authority, Identity, session
from transport.codec import pack, unpack
from transport.session import Credentials, Hello, Session, SessionError

quick = settings(derandomize=True, deadline=None, max_examples=50, database=None)
authority = Authority(Identity(b"c" * 32))
alice, bob, carol = (Identity(name * 32) for name in (b"a", b"b", b"d"))


def credentials(identity):
    return Credentials(identity, authority.admission, authority.admit(identity.key))


def shake(ours, theirs):
    first, second = Session(ours, initiator=True), Session(theirs, initiator=False)
    for writer, reader in [(first, second), (second, first), (first, second)]:
        for byte in writer.take_handshake():
            assert reader.peer is None
            reader.receive(bytes([byte]))
    return first, second


@quick
@given(st.lists(st.integers(0, 140_000), max_size=3), st.integers(500, 70_000))
def test_the_stream_survives_any_segmentation(sizes, segment):
    first, second = shake(credentials(alice), credentials(bob))
    assert (first.peer, second.peer) == (bob.key, alice.key)
    writes = [bytes([number]) * size for number, size in enumerate(sizes)]
    wire = b"".join(map(first.seal, writes))
    read = (second.receive(wire[at : at + segment]) for at in range(0, len(wire), segment))
    assert b"".join(read) == b"".join(writes)


@pytest.mark.parametrize("initiates", [True, False])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda hello: unpack(Hello, credentials(carol).hello), "does not hold the key"),
        (lambda hello: hello._replace(certificate=None), "requires a certificate"),
        (lambda hello: hello._replace(certificate=authority.admit(carol.key)), "another key"),
        (lambda hello: hello._replace(certificate=Authority(bob).admit(bob.key)), "not signed"),
        (lambda hello: hello._replace(key=b"short"), "Hello"),
    ],
    ids=["replayed", "uncertified", "borrowed", "self-signed", "malformed"],
)
def test_a_false_hello_is_refused(change, cause, initiates):
    honest, false = credentials(alice), credentials(bob)
    false.hello = pack(change(unpack(Hello, false.hello)))
    with pytest.raises(SessionError, match=cause):
        shake(false, honest) if initiates else shake(honest, false)


def test_another_wire_version_is_named(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(session, "WIRE_VERSION", 99)
        opening = Session(credentials(alice), initiator=True).take_handshake()
    with pytest.raises(SessionError, match=f"wire version 99, not {session.WIRE_VERSION}"):
        Session(credentials(bob), initiator=False).receive(opening)


@quick
@given(st.lists(st.binary(max_size=150), min_size=2, max_size=3), st.booleans())
def test_garbage_raises_only_session_error(messages, initiator):
    side = Session(credentials(alice), initiator=initiator)
    with pytest.raises(SessionError):
        side.receive(b"".join(len(message).to_bytes(2) + message for message in messages))
    assert side.peer is None


edits = st.tuples(st.integers(0, 400), st.integers(0, 3), st.binary(max_size=3))


def edited(data, edit):
    start, cut, noise = edit
    start %= len(data)
    return data[:start] + noise + data[start + cut :]


@settings(quick, max_examples=150)
@given(st.integers(0, 2), edits)
def test_no_edit_of_a_handshake_message_lets_data_through(target, edit):
    sides = [Session(credentials(each), initiator=each is alice) for each in (alice, bob)]
    changed, heard = False, []
    with contextlib.suppress(SessionError):
        for step in range(3):
            sent = sides[step % 2].take_handshake()
            arrived = edited(sent, edit) if step == target else sent
            changed |= arrived != sent
            sides[1 - step % 2].receive(arrived)
            if not arrived.startswith(sent):
                assert sides[1 - step % 2].peer is None
                break
        for writer, reader in (sides, sides[::-1]):
            if writer.peer and reader.peer:
                heard.append(reader.receive(writer.seal(b"data")))
    assert (heard == [b"data", b"data"]) != changed


@quick
@given(st.lists(st.binary(min_size=1, max_size=40), min_size=1, max_size=6), edits)
def test_an_edited_stream_yields_only_the_records_before_the_edit(writes, edit):
    first, second = shake(credentials(alice), credentials(bob))
    records = [first.seal(data) for data in writes]
    wire, read = edited(b"".join(records), edit), b""
    with contextlib.suppress(SessionError):
        for byte in wire:
            read += second.receive(bytes([byte]))
    intact = max(n for n in range(len(writes) + 1) if wire.startswith(b"".join(records[:n])))
    assert read == b"".join(writes[:intact])


def test_a_recorded_handshake_cannot_be_played_again():
    listener = credentials(bob)
    first, second = Session(credentials(alice), initiator=True), Session(listener, initiator=False)
    second.receive(opening := first.take_handshake())
    first.receive(second.take_handshake())
    second.receive(closing := first.take_handshake())
    assert second.peer == alice.key
    with pytest.raises(SessionError, match="does not decrypt"):
        Session(listener, initiator=False).receive(opening + closing)


def test_a_read_of_many_records_is_taken_in_parts():
    first, second = shake(credentials(alice), credentials(bob))
    parts = [second.receive(b"".join(first.seal(b"x") for _ in range(600)))]
    while second.behind:
        parts.append(second.receive(b""))
    assert list(map(len, parts)) == [256, 256, 88]


def test_a_version_notice_may_come_byte_by_byte():
    side, notice = Session(credentials(alice), initiator=True), b"now/wire/\0\4"
    assert [side.receive(bytes([byte])) for byte in notice[:-1]] == [b""] * 10
    with pytest.raises(SessionError, match=r"wire version 4, not .*: upgrade it"):
        side.receive(notice[-1:])
