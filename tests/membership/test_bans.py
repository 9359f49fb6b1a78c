"""Bans, of nodes that are proved faulty and of revoked certificates."""

import pytest

from now.apps.body import Body
from now.apps.broadcast.submissions import Submit
from now.cluster.evidence import Conflict
from now.cluster.votes import PREVOTE, Vote
from now.membership.bans import Revoke
from now.membership.replica import Request
from now.runtime.notes import Event
from now.runtime.wire import items
from now.sim.checks import rest
from tests.sim.inject import send
from transport import Authority, Identity
from transport.codec import pack


class Events(dict):
    def observe(self, host, output):
        self.setdefault(host, []).extend(n for n in output.notes if isinstance(n, Event))

    def of(self, host, kind):
        return [event.node for event in self.get(host, ()) if event.kind == kind]


def watch(run):
    run.world.observers.append(events := Events())
    return events


def sign(world, host, purpose, data):
    return host.identity.sign(world.authority.admission.network, purpose, data)


def statement(world, host, block, round=0):
    roster = host.core.lifecycle.current.roster
    data = pack((roster.cluster, roster.epoch, 1, round, PREVOTE, block))
    return data, sign(world, host, b"vote", data)


def seated(run):
    return {key for state in rest.clusters(run.world).values() for key in state.members}


def test_a_voter_that_shows_each_member_one_of_two_votes_is_banned_everywhere(network):
    run = network()
    world, events = run.world, watch(run)
    (liar, *peers), _ = world.arrange([["equivocate"] + [None] * 7, [None] * 8])
    run.delivery.broadcast(peers[0])
    assert world.run_until(lambda: not liar.running, 20_000)
    run.settle()
    assert liar.key not in seated(run)
    assert all(events.of(host, "misbehaved") == [liar.key.hex()] for host in world.members())
    assert "two conflicting statements" in liar.core.status().waiting_for


def test_a_sender_that_signs_two_runs_under_one_number_is_banned(network):
    run = network(8)
    world = run.world
    liar, *others = world.members()
    liar.honest = False
    roster = liar.core.lifecycle.current.roster
    incarnation = liar.core.lifecycle.record.incarnation
    for number, host in enumerate(others):
        submit = Submit(liar.key, incarnation, 1, 1, pack(Body((("", b"%d" % (number % 2)),))))
        submit = submit._replace(signature=sign(world, liar, b"broadcast", submit.signed))
        send(world, liar, host, Request(roster.cluster, roster.epoch, items.encode(submit)))
    assert world.run_until(lambda: run.history.counts["misbehaved"], 10_000)
    run.settle()
    assert liar.key not in seated(run)


@pytest.mark.parametrize("case", ["the same vote twice", "two rounds", "one forged", "no vote"])
def test_a_false_accusation_blames_the_accuser(network, case):
    run = network(8)
    world = run.world
    accuser, accused, *others = world.members()
    accuser.honest = False
    vote = _, signature = statement(world, accused, b"a")
    second = {
        "the same vote twice": vote,
        "two rounds": statement(world, accused, b"b", round=1),
        "one forged": statement(world, accuser, b"b"),
        "no vote": (b"\xc1", signature),
    }[case]
    for host in others:
        send(world, accuser, host, Conflict(accused.key, "vote", vote, second))
    world.run(5_000)
    run.settle()
    assert run.history.counts["faults"] == len(others)
    assert accused.key in seated(run)


def test_a_vote_with_a_forged_twin_proves_nothing(network):
    run = network(8)
    world = run.world
    forger, voter, host, *_ = world.members()
    forger.honest = False
    roster = host.core.lifecycle.current.roster
    run.delivery.broadcast(voter)
    run.settle()
    index = roster.keys.index(voter.key)
    send(
        world,
        forger,
        host,
        Vote(roster.cluster, roster.epoch, 1, 0, PREVOTE, b"other", index, bytes(64)),
    )
    world.run(5_000)
    assert not host.core.is_banned(voter.key)


def test_a_proof_against_a_key_without_a_seat_takes_no_room(network):
    run = network(8)
    world = run.world
    member, *others = world.members()
    made_up, network_id = Identity(bytes(32)), world.authority.admission.network
    votes = [statement(world, member, block)[0] for block in (b"a", b"b")]
    proof = [(data, made_up.sign(network_id, b"vote", data)) for data in votes]
    for host in others:
        send(world, member, host, Conflict(made_up.key, "vote", *proof))
    world.run(5_000)
    assert not any(host.core.is_banned(made_up.key) for host in others)


def test_a_revoked_node_loses_its_seat_and_stays_out_also_at_later_nodes(network):
    run = network(16)
    world, events = run.world, watch(run)
    revoked, *first = world.members()
    run.excused = {revoked.key}
    first[-1].core.revoke(world.authority.revoke(revoked.key))
    world.wake(first[-1])
    assert world.run_until(lambda: not revoked.running, 10_000)
    run.settle()
    assert revoked.core.status().waiting_for == "its certificate has been revoked"
    assert all(events.of(host, "failed") == [revoked.key.hex()] for host in first)
    world.run(world.timing.retention + 5_000)
    later = world.join(first[:1])
    run.settle()
    assert later.core.is_banned(revoked.key)
    world.restart(revoked, lost=True)
    assert world.run_until(lambda: not revoked.running, 5_000)
    assert "banned" in revoked.core.status().waiting_for
    assert revoked.key not in seated(run)


def test_a_node_revoked_while_it_was_down_is_told_when_it_returns(network):
    run = network(16)
    world = run.world
    revoked, member, *_ = world.members()
    world.run(100)
    world.crash(revoked)
    member.core.revoke(world.authority.revoke(revoked.key))
    world.run(2 * world.timing.linger)
    world.restart(revoked)
    assert world.run_until(lambda: not revoked.running, 60_000)
    assert revoked.core.status().waiting_for


def test_a_key_revoked_as_it_joins_gets_no_seat(network):
    run = network(16)
    world = run.world
    member = world.members()[0]
    joiner = world.join([member])
    run.excused = {joiner.key}
    assert world.run_until(lambda: run.history.counts["joined"], 5_000, every=5)
    member.core.revoke(world.authority.revoke(joiner.key))
    world.wake(member)
    run.settle()
    assert joiner.key not in seated(run)


def test_only_the_authority_can_revoke(network):
    run = network(8)
    world = run.world
    sender, victim, *others = world.members()
    sender.honest = False
    forged = Authority(Identity(bytes(32))).revoke(victim.key)
    with pytest.raises(ValueError, match="not signed by this network's authority"):
        sender.core.revoke(forged)
    for host in others:
        send(world, sender, host, Revoke(forged))
    world.run(3_000)
    assert run.history.blamed["sent a false revocation"] == len(others)
    assert victim.key in seated(run)
