"""Members and clusters that were cut off catch up on blocks and handovers."""

from now.cluster.votes import Decided
from now.membership.pings import Heartbeat
from now.runtime.settings import Timing
from now.runtime.wire import messages
from tests.sim.clusters import members_of, rosters
from tests.sim.inject import send


def test_a_cluster_without_a_quorum_stalls_and_resumes(network):
    run = network(8)
    hosts = run.world.members()
    run.world.cut_off = {host.key for host in hosts[:4]}
    run.delivery.broadcast(hosts[0])
    run.world.run(10_000)
    assert {host.core.state for host in hosts} == {"stalled"}
    assert "4 of its cluster's 8" in hosts[0].core.status().waiting_for
    assert run.delivery.delivered == 0
    run.world.cut_off = set()
    run.settle()
    assert run.delivery.delivered == 8


def test_a_cluster_that_hands_over_while_long_cut_off_is_verified_afterwards(network):
    run = network(10, size=4, timing=Timing(linger=10_000, walk=2_000))
    cluster = max(rosters(run), key=lambda id: len(rosters(run)[id]))
    hosts = members_of(run, cluster)
    run.world.cut_off = {host.key for host in hosts}
    run.world.leave(hosts[0])
    run.world.run(30_000)
    assert hosts[1].core.status().epoch == 1
    run.world.cut_off = set()
    run.settle()


def test_a_member_that_misses_handovers_catches_up(network):
    run = network(16)
    lagging, *others = run.world.members()
    run.world.cut_off = {lagging.key}
    for _ in range(3):
        run.world.join(others[:2])
    run.world.run(3_000)
    assert run.history.counts["epochs"] > 6
    run.world.cut_off = set()
    run.settle()


def test_a_member_that_misses_a_large_block_is_not_sent_it_by_everyone(network):
    run = network(16, size=16)
    world = run.world
    lagging, sender, *_ = world.members()
    world.cut_off = {lagging.key}
    run.delivery.broadcast(sender, size=200_000)
    assert world.run_until(lambda: run.delivery.delivered == 15, 2_000)
    world.run(world.timing.resend)
    copies = []

    def count(sender, receiver, data):
        copies.extend(m for m in messages.decode_bundle(data) if isinstance(m, Decided))
        return 0

    world.scheduler, world.cut_off = count, set()
    world.run(2 * world.timing.beat)
    assert run.delivery.delivered == 16
    assert 0 < len(copies) < 12
    run.settle()


def test_a_liar_that_claims_to_be_ahead_is_not_the_only_one_asked(network):
    run = network(7, size=7)
    world = run.world
    lagging, sender, liar, *_ = world.members()
    world.cut_off = {lagging.key}
    run.delivery.broadcast(sender, size=200_000)
    assert world.run_until(lambda: run.delivery.delivered == 6, 5_000)
    log, height = lagging.core.lifecycle.current.log, sender.core.lifecycle.current.log.height
    assert log.height < height
    world.cut_off = set()
    world.message_filter = lambda by, _, message: not (by is liar and type(message) is Decided)
    for _ in range(500):
        send(world, liar, lagging, Heartbeat(*log.roster.epoch_id, height + 9))
        world.run(10)
    assert log.height >= height
