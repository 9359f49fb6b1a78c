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
        patch.setattr(session, "WIRE_VERSION", 2)
        opening = Session(credentials(alice), initiator=True).take_handshake()
    with pytest.raises(SessionError, match="wire version 2, not 1"):
        Session(credentials(bob), initiator=False).receive(opening)


@quick
@given(st.lists(st.binary(max_size=150), min_size=2, max_size=3), st.booleans())
def test_garbage_raises_only_session_error(messages, initiator):
    side = Session(credentials(alice), initiator=initiator)
    with pytest.raises(SessionError):
        side.receive(b"".join(len(message).to_bytes(2) + message for message in messages))
    assert side.peer is None
