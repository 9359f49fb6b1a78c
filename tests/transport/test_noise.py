"""Our Noise against the independent `noiseprotocol` package, and against damage."""

import pytest
from noise.connection import Keypair, NoiseConnection

from transport.noise import PROTOCOL, HandshakeState, KeyPair, NoiseError


@pytest.mark.parametrize("initiator", [True, False])
def test_it_interoperates(initiator):
    ours, their_static = (
        HandshakeState(KeyPair.generate(), b"p", initiator=initiator),
        KeyPair.generate(),
    )
    theirs = NoiseConnection.from_name(PROTOCOL)
    theirs.set_as_responder() if initiator else theirs.set_as_initiator()
    theirs.set_keypair_from_private_bytes(Keypair.STATIC, their_static.secret)
    theirs.set_prologue(b"p")
    theirs.start_handshake()

    for step, payload in enumerate([b"one", b"", b"three"]):
        if (step % 2 == 0) == initiator:
            assert theirs.read_message(ours.write(payload)) == payload
        else:
            assert ours.read(bytes(theirs.write_message(payload))) == payload
    assert ours.remote_static == their_static.public

    sender, receiver = ours.split()
    for payload in [b"", b"short", bytes(65_519)] + [b"past one byte of nonce"] * 300:
        assert theirs.decrypt(sender.encrypt(payload)) == payload
        assert receiver.decrypt(theirs.encrypt(payload)) == payload


def shake(tamper=lambda step, message: message):
    sides = [HandshakeState(KeyPair.generate(), b"", initiator=role) for role in (True, False)]
    for step in range(3):
        sides[1 - step % 2].read(tamper(step, sides[step % 2].write(b"payload")))
    return sides


@pytest.mark.parametrize(("target", "size"), [(0, 39), (1, 103), (2, 71)])
def test_a_changed_or_shortened_handshake_fails(target, size):
    def flip(message, at):
        assert len(message) == size
        return message[:at] + bytes([message[at] ^ 0x80]) + message[at + 1 :]

    for at in range(size):
        for damage in (flip, lambda message, at: message[:at]):
            with pytest.raises(NoiseError):
                shake(lambda step, m, f=damage, at=at: f(m, at) if step == target else m)


def test_a_key_of_low_order_fails():
    with pytest.raises(NoiseError, match="low order"):
        shake(lambda step, message: bytes(32) + message[32:])


def test_a_replayed_reordered_or_reflected_message_fails():
    (sender, own_receiver), (_, receiver) = (side.split() for side in shake())
    first, _, third = (sender.encrypt(b"payload") for _ in range(3))
    receiver.decrypt(first)
    for cipher, message in [(receiver, first), (receiver, third), (own_receiver, first)]:
        with pytest.raises(NoiseError):
            cipher.decrypt(message)
