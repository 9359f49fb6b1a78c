"""The majority rule for cluster messages, and following a cluster's rosters by certificates."""

import pytest

from now.cluster.acceptance import Acceptance
from now.cluster.attestation import Attestations, subject_of
from now.cluster.roster_store import AskHandovers, Handovers, RosterStore
from now.cluster.sending import Attested, Envelope, Missing, Reminder, turn_of
from now.runtime.context import Context
from now.runtime.roster import Certified, Handover, Roster, Successor
from now.runtime.settings import Timing
from now.runtime.wire import digest, messages
from transport.codec import pack
from transport.identity import Admission, Identity, verify

SOURCE, TARGET = b"source..", b"target.."
NODES = [Identity(bytes([index]) * 32) for index in range(17)]
ADMISSION = Admission.open("test")


def roster(epoch, members):
    return Roster(SOURCE, epoch, tuple(NODES[i].key for i in members), ("a",) * len(members))


OLD, NEW = roster(0, range(8)), roster(1, range(8, 16))


def certificate(signers, admission=ADMISSION):
    signed = pack(Handover(SOURCE, 0, (Successor(NEW, b""),)))
    signatures = tuple((i, NODES[i].sign(admission.network, b"handover", signed)) for i in signers)
    return Handovers((Certified(SOURCE, 0, signed, signatures),))


class Listener:
    def __init__(self):
        self.ctx = Context(NODES[16], ADMISSION, "me", Timing(), b"seed", verify)
        self.roster_store = RosterStore(self.ctx)
        self.roster_store.trust(OLD)
        self.accepted = []
        self.acceptance = Acceptance(
            self.ctx,
            self.roster_store,
            Attestations(self.ctx),
            lambda accepted: self.accepted.append(accepted.data),
        )

    def hears(self, senders, message):
        for sender in senders:
            self.ctx.handle(NODES[sender].key, message)
        self.ctx.run_due()


def saying(message, epoch=0):
    return Envelope(SOURCE, epoch, TARGET, 0, (message,))


@pytest.fixture
def node():
    return Listener()


def test_half_is_not_enough_and_a_majority_is_accepted_once(node):
    node.hears([0, 1, 2, 3, 3, 3], saying(b"x"))
    node.hears([4], saying(b"y"))
    node.hears([9, 10], saying(b"x"))
    assert node.accepted == []
    node.hears(range(8), saying(b"x"))
    assert node.accepted == [b"x"]


def test_digests_count_but_the_bytes_must_come_too(node):
    node.hears(range(7), Envelope(SOURCE, 0, TARGET, 0, (), (digest(b"x"),)))
    node.hears([7], saying(b"y"))
    assert node.accepted == []
    node.hears([7], saying(b"x"))
    assert node.accepted == [b"x"]


COLLECTOR = turn_of(digest(b"x")) % 8
OTHERS = [index for index in range(8) if index != COLLECTOR]


def attested(signers, signed=b"x", by=OLD, target=TARGET):
    subject, first = subject_of(by, (target, 0, digest(signed))), 8 * by.epoch
    signatures = tuple(
        (i, NODES[first + i].sign(ADMISSION.network, b"attest", subject)) for i in signers
    )
    return Attested(SOURCE, by.epoch, TARGET, 0, b"x", signatures)


def test_a_collector_and_the_signatures_that_it_brings_make_a_majority(node):
    node.hears([COLLECTOR], attested(OTHERS[:4]))
    assert node.accepted == [b"x"]


@pytest.mark.parametrize(
    ("sender", "false"),
    [
        (COLLECTOR, attested(OTHERS[:3])),
        (COLLECTOR, attested([*OTHERS[:3], COLLECTOR])),
        (COLLECTOR, attested([*OTHERS[:3], OTHERS[0]])),
        (COLLECTOR, attested([*OTHERS[:3], 8])),
        (COLLECTOR, attested(OTHERS[:4], signed=b"y")),
        (COLLECTOR, attested(OTHERS[:4], target=b"another.")),
        (OTHERS[-1], attested(OTHERS[:5])),
    ],
    ids=["short", "itself", "repeated", "outsider", "other message", "other target", "out of turn"],
)
def test_false_attestations_are_refused(node, sender, false):
    node.hears([sender], false)
    assert (node.accepted, [fault.peer for fault in node.ctx.faults]) == ([], [NODES[sender].key])


@pytest.mark.parametrize(
    ("senders", "signers", "accepted"),
    [
        (OTHERS[:2], OTHERS[2:4], [b"x"]),
        (OTHERS[:2], OTHERS[1:3], []),
        ([9, 10], OTHERS[2:4], []),
    ],
    ids=["others", "the same", "outsiders"],
)
def test_digests_and_signatures_of_distinct_members_add_up(node, senders, signers, accepted):
    node.hears(senders, Envelope(SOURCE, senders[0] // 8, TARGET, 0, (), (digest(b"x"),)))
    node.hears([COLLECTOR], attested(signers))
    assert node.accepted == accepted


def test_a_collector_cannot_replay_a_message(node):
    for _ in range(30):
        node.hears([COLLECTOR], attested(OTHERS[:4]))
        node.acceptance.beat()
    assert node.accepted == [b"x"]


def test_attestations_count_once_their_roster_is_certified_and_not_long_after_its_end(node):
    node.hears([8 + COLLECTOR], attested(OTHERS[:4], by=NEW))
    assert node.accepted == []
    node.hears([8], certificate(range(6)))
    for _ in range(10):
        node.ctx.now += Timing().beat
        node.acceptance.beat()
    node.hears([COLLECTOR], attested(OTHERS[:4]))
    assert node.accepted == [b"x"]


def test_a_collector_cannot_bring_what_has_long_been_accepted_without_it(node):
    node.hears(range(5), saying(b"x"))
    for _ in range(30):
        node.acceptance.beat()
    node.hears([COLLECTOR], attested(OTHERS[:4]))
    assert node.accepted == [b"x"]


@pytest.mark.parametrize("claimed", [0, 16])
def test_a_collector_cannot_replay_a_message_to_much_later_members(node, claimed):
    node.roster_store.trust(roster(16, [16])._replace(cluster=TARGET))
    node.hears([COLLECTOR], attested(OTHERS[:4])._replace(known=claimed))
    assert node.accepted == []


def test_a_reminder_cannot_replay_a_message_that_its_source_still_has(node):
    node.roster_store.trust(roster(0, [15, 16])._replace(cluster=TARGET))
    node.hears([COLLECTOR], attested(OTHERS[:4]))
    for _ in range(10):
        node.acceptance.beat()
    names = digest(b"x"), digest(b"y")
    for name in names:
        node.hears([15], Reminder(SOURCE, TARGET, name))
    node.ctx.now += Timing().resend
    node.ctx.run_due()
    asked = messages.decode_bundle(node.ctx.take_packets()[0].data)
    assert asked == [Missing(SOURCE, TARGET, names[1:], False)]


def test_the_members_of_a_dissolved_cluster_are_told_for_as_long_as_they_relay(node):
    signed = pack(end := Handover(SOURCE, 0, ()))
    node.roster_store.record(end, Certified(SOURCE, 0, signed, ()))
    node.ctx.now += Timing().linger
    assert list(node.roster_store.recent_members(SOURCE, 1)) == list(OLD.keys)
    node.ctx.now += 1
    assert not node.roster_store.recent_members(SOURCE)


def test_minorities_of_two_rosters_do_not_add_up(node):
    node.roster_store.trust(NEW)
    node.hears(range(4), saying(b"x"))
    node.hears(range(8, 12), saying(b"x", epoch=1))
    assert node.accepted == []


def test_an_unknown_roster_is_asked_about_and_counts_once_it_is_certified(node):
    node.hears(range(8, 16), saying(b"x", epoch=1))
    assert node.accepted == []
    assert messages.decode_bundle(node.ctx.take_packets()[0].data) == [AskHandovers(SOURCE, 0)]
    node.hears([8], certificate(range(6)))
    assert node.accepted == [b"x"]


@pytest.mark.parametrize(
    "false",
    [
        certificate(range(5)),
        certificate([0, 1, 2, 3, 4, 4]),
        certificate([0, 1, 2, 3, 4, 8]),
        certificate(range(6), Admission.open("another network")),
    ],
    ids=["short", "repeated", "outsider", "other network"],
)
def test_a_false_certificate_is_refused(node, false):
    node.hears([8], false)
    assert node.roster_store.latest(SOURCE) == OLD
    assert [fault.peer for fault in node.ctx.faults] == [NODES[8].key]


def test_a_flooder_spends_only_its_own_allowance(node):
    for number in range(100):
        node.hears([0], saying(bytes([number]) * 2**17))
    node.hears(range(1, 5), saying(bytes([99]) * 2**17))
    assert node.accepted == []  # The flooder's last copy was not kept.
    node.hears([5], saying(bytes([99]) * 2**17))
    assert len(node.accepted) == 1


def test_a_cluster_is_forgotten_only_once_nothing_has_needed_it(node):
    node.hears([0], certificate(range(6)))
    node.ctx.now += 2 * Timing().linger
    node.roster_store.sweep({SOURCE: 1})
    assert node.roster_store.rosters(SOURCE) == [NEW]
    node.ctx.now += 2 * Timing().linger
    node.roster_store.sweep({})
    assert node.roster_store.clusters() == []
