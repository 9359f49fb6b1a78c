"""Every behaviour really attacks, is noticed where it can be, and stops nothing."""

import pytest

from now.cluster.rand_num import Deal, Reveal
from now.cluster.votes import Proposal, Slot, Vote
from now.runtime.settings import Params
from now.sim.faulty import AGAINST_CLUSTERS
from now.sim.faulty.coin import likes
from now.sim.packets import messages_in, slot_of, step_of
from now.sim.run import Run
from now.sim.world import World
from transport.identity import Authority, Identity

NOTICED = {
    "contradict": "conflicting",
    "forge": "false handover certificate",
    "counterfeit": "false snapshot",
    "misdeal": "had not committed to",
    "replay": "badly signed vote",
    "accuse": "false revocation",
    "flood": "malformed packet",
}
PROOFLESS = ("doubletalk", "censor", "withhold", "steer", "swallow")
TESTED_APART = ("mislead", "oust", "squat", "multiply", "rejoin")
TESTED_APART += ("late", "pad", "reapply", "prod", "repeat", "bloat")


class Tap:
    """Keeps what liars send, and the coins that honest nodes draw."""

    def __init__(self, world):
        self.sent, self.coins = [], {}
        world.observers.append(self)

    def observe(self, host, output):
        if host.honest:
            self.coins |= {
                Slot(*slot): coin for (*slot, kind), coin in output.writes if kind == "coin"
            }
        else:
            self.sent += [
                (p.peer, message) for p in output.packets for message in messages_in(p.data)
            ]

    def of(self, kind):
        return [message for _, message in self.sent if isinstance(message, kind)]


def attacked(network, kind, joins=1, blocks=5):
    run = network(size=5)
    world, tap = run.world, Tap(run.world)
    *honest, liar = world.arrange([[None] * 3 + [kind], [None] * 4])[0]
    for _ in range(blocks):
        run.delivery.broadcast(world.random.choice(honest))
        run.delivery.broadcast(liar)
        world.run(200)
    for _ in range(joins):
        world.join(honest)
    return run, liar, tap


def blamed(run, reason):
    return any(reason in each for each in run.history.blamed)


@pytest.mark.parametrize("kind", [kind for kind in AGAINST_CLUSTERS if kind not in TESTED_APART])
def test_it_lies_and_the_cluster_goes_on(network, kind):
    run, liar, _ = attacked(network, kind)
    run.settle()
    assert liar.core.lies
    assert run.history.exposure[4, 1] > 0
    assert len(run.world.members()) == 8
    if kind in NOTICED:
        assert blamed(run, NOTICED[kind])
    if kind in PROOFLESS:
        assert not run.history.blamed
        assert liar.core.state == "member"
    if kind not in ("equivocate", "contradict", "mirror"):
        assert not run.history.counts["misbehaved"]
    if kind in ("equivocate", "contradict"):
        assert all(host.core.is_banned(liar.key) for host in run.world.members())


def test_doubletalk_proposes_two_blocks_and_signs_one(network):
    run, _, tap = attacked(network, "doubletalk", joins=0, blocks=10)
    run.settle()
    proposals, votes = tap.of(Proposal), tap.of(Vote)
    assert len(set(proposals)) > len({(slot_of(each), each.round) for each in proposals})
    assert len(set(votes)) == len({(step_of(vote), vote.voter) for vote in votes})


def test_shares_are_withheld_of_the_coins_that_it_dislikes(network):
    run, liar, tap = attacked(network, "withhold", joins=2, blocks=0)
    run.settle()
    revealed = {reveal.slot for reveal in tap.of(Reveal)}
    tossed = {
        slot for slot in tap.coins if liar.key in run.history.rosters[slot.cluster, slot.epoch].keys
    }
    assert set() < revealed <= {slot for slot in tossed if likes(tap.coins[slot])} < tossed


def test_false_shares_are_noticed(network):
    run = network()
    honest = run.world.arrange([[None] * 5 + ["corrupt"] * 2, [None] * 7])[0][:5]
    # A false share is looked at only if it comes before the true ones.
    run.world.scheduler = lambda one, other, _: 30 * (one.honest and other.honest)
    run.world.join(honest)
    assert run.world.run_until(lambda: blamed(run, "false share"), 5_000)


def test_the_coalition_sees_all_but_private_shares(network):
    run, _, _ = attacked(network, "replay")
    run.settle()
    coalition = run.world.coalition
    assert len({vote.cluster for vote in coalition.heard[Vote] + coalition.heard[Reveal]}) == 2
    assert not coalition.heard[Deal]
    assert sum(roster.size for roster in coalition.clusters()) == 9


def test_messages_of_a_twin_network_change_nothing():
    """The twin has the same keys, clusters and heights, and another authority."""
    twin, run = World(1, Params(4)), Run(1, Params(4))
    twin.authority = Authority(Identity(bytes(32)))
    for world in (twin, run.world):
        world.arrange([[None, None, None, "replay"]])
    assert list(twin.hosts) == list(run.world.hosts)
    twin.honest()[0].core.broadcast("sim", b"of the twin")
    twin.run(1_000)
    run.world.coalition.heard.update(twin.coalition.heard)
    run.world.run(2_000)
    run.settle()
    assert blamed(run, "badly signed vote")
    assert run.delivery.delivered == 0


def test_lies_in_discovery_leave_no_founder_out(network):
    run = network()
    run.world.found(7, ["mislead"] * 2, neighbors=5)
    run.settle()
    assert blamed(run, "false record of a founder")
    assert not run.history.counts["joined"]
    assert len(run.world.members()) == 5


def test_a_joiner_gets_past_a_lying_seed(network):
    run = network(size=5)
    world = run.world
    one, other, _, liar = world.arrange([[None] * 3 + ["mislead"]])[0]
    world.pause(one, 1_000)
    joiner = world.join([liar, one, other])
    world.run(900)
    assert liar.core.lies
    assert joiner.core.state == "joining"
    run.settle()
    assert joiner.core.state == "member"


def test_a_node_that_refuses_to_move_loses_its_seat(network):
    run, liar, _ = attacked(network, "squat", joins=0, blocks=1)
    while not liar.core.lies:
        joiner = run.world.join(run.world.members()[:1])
        run.settle()
        assert joiner.core.state == "member"
    assert run.world.run_until(lambda: run.history.counts["failed"], 20_000)
    run.settle()
    assert not any(liar.key in roster.keys for roster in run.world.coalition.clusters())


def test_one_identity_that_joins_everywhere_keeps_one_seat(network):
    run = network(size=5)
    run.world.coalition.admissions = 2
    liar = run.world.arrange([[None] * 4 + ["multiply"], [None] * 5])[0][-1]
    run.world.run(500)
    run.settle()
    assert run.history.counts["joined"] == 2
    assert sum(liar.key in roster.keys for roster in run.world.coalition.clusters()) == 1


def test_the_join_leave_attack_leaves_only_other_clusters(network):
    run = network(size=7)
    world = run.world
    world.coalition.admissions = 0
    inside, outside = world.arrange([[None] * 6 + ["rejoin"] * 2, [None] * 7 + ["rejoin"]])
    world.run(600)
    world.coalition.admissions = 1
    assert world.run_until(lambda: run.history.counts["joined"], 5_000, every=10)
    assert outside[-1].core.lies
    assert not any(host.core.lies for host in inside[-2:])
    assert run.history.counts["left"] == 1


def test_ousting_works_only_on_a_node_that_is_down(network):
    run = network(size=5)
    world = run.world
    liar = world.arrange([[None] * 4 + ["oust"]])[0][-1]
    world.run(10_000)
    assert liar.core.lies
    assert not run.history.counts["failed"]
    world.pause(world.hosts[world.coalition.victim(world.coalition.target())], 10_000)
    world.run(9_000)
    assert world.coalition.target().size == 4
    run.settle()
    assert world.coalition.target().size == 5
