"""Aggregation: slow explorers while nodes join or clusters merge, zero sums, private inputs."""

import pytest

from now.apps.aggregate.app import AggregateApp
from now.apps.aggregate.echo import Aggregations
from now.apps.aggregate.member import Contribution
from now.apps.aggregate.records import Explore, Input, Method, Query, Terms
from now.apps.broadcast.app import BroadcastApp
from now.apps.context import AppRequest
from now.runtime.settings import Timing
from now.runtime.wire import items
from now.sim.checks import rest
from now.sim.checks.applications import ROLL
from now.sim.packets import batch_origin, cluster_messages_in, messages_in
from tests.apps.calls import Answers
from tests.sim.inject import send


@pytest.fixture
def begun(network):
    """Two clusters. The first has begun an aggregation, whose explorers do not get through."""

    def is_explore(message):
        return any(isinstance(items.decode(each), Explore) for each in cluster_messages_in(message))

    def make(seed):
        run = network(seed=seed)
        near, far = run.world.arrange([[None] * 8] * 2)
        for host in (*near, *far):
            run.applications.contribute(host)
        run.world.run(250)
        run.world.message_filter = lambda _, __, message: not is_explore(message)
        run.applications.aggregate(near[0], ROLL)
        run.world.run(300)
        return run, near, far

    return make


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_counted_node_that_is_admitted_again_is_not_counted_twice(begun, seed):
    run, (_, host, *_), far = begun(seed)
    run.excused = run.delivery.may_miss = {host.key}
    host.seeds = [far[0].address]
    run.world.restart(host, lost=True)
    run.applications.contribute(host)
    run.world.run(2_700)
    run.settle()
    assert [(result.count, result.complete) for result in run.applications.results] == [(16, True)]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_call_is_not_answered_by_an_earlier_aggregation_that_leaves_out_a_member(begun, seed):
    run, near, far = begun(seed)
    world, cluster = run.world, far[0].core.status().cluster
    joiner = world.join(near[:1])
    run.applications.contribute(joiner)
    world.run(3_700)
    assert joiner.core.state == "member"
    replicas = {
        h: h.core.lifecycle.current for h in world.members() if h.core.status().cluster == cluster
    }
    caller = next(host for host, replica in replicas.items() if not replica.member.counted)
    world.message_filter = None
    assert world.run_until(
        lambda: any(replica.mempool.ready() for replica in replicas.values()), 3_000, 5
    )
    run.applications.aggregate(caller, ROLL)
    run.settle()
    assert (run.applications.results[-1].count, run.applications.results[-1].complete) == (17, True)


def test_a_call_is_not_answered_by_an_old_result_from_across_a_partition(network):
    run = network(size=4, timing=Timing(join=4_000))
    world = run.world
    near, far = world.arrange([[None] * 4] * 2)
    for host in (*near, *far):
        run.applications.contribute(host)
    world.cut_off = {host.key for host in far}
    run.applications.aggregate(far[0], ROLL)
    assert world.run_until(lambda: run.applications.results, 30_000)
    assert world.run_until(lambda: near[0].core.lifecycle.current.state.dormant, 30_000)
    world.cut_off = set()
    world.message_filter = lambda _, __, message: not batch_origin(message)
    assert world.run_until(lambda: rest.outstanding(world) is None, 30_000)
    run.applications.aggregate(near[0], ROLL)
    world.message_filter = lambda _, __, message: not isinstance(message, AppRequest)
    logs = [host.core.apps[BroadcastApp].delivery_log for host in (near[0], far[0])]
    assert logs[0].frontier() != logs[1].frontier()
    assert world.run_until(lambda: logs[0].frontier() == logs[1].frontier(), 10_000)
    run.settle()
    assert [(each.count, each.complete) for each in run.applications.results] == [
        (4, False),
        (8, True),
    ]


def test_an_incomplete_result_answers_a_call_though_the_next_aggregation_came_first(network):
    run = network(size=4)
    world = run.world
    (busy, *_), (caller, *_, mute) = world.arrange([[None] * 4] * 2)
    mute.core.apps[AggregateApp].member._offer_input = lambda *_: None
    world.scheduler = lambda _, to, data: (
        1_000 * (to is caller and any(map(batch_origin, messages_in(data))))
    )
    answers, call = Answers(world), None
    for second in range(30):
        if second % 3 == 0:
            busy.core.apps[AggregateApp].aggregate(ROLL)
            world.wake(busy)
        world.run(1_000)
        call = call or caller.core.apps[AggregateApp].aggregate(ROLL)
        world.wake(caller)
    assert [each.complete for (host, _), each in answers.items() if host is caller] == [False]


def test_queries_do_not_keep_a_cluster_from_being_merged_away(network):
    run = network(size=6)
    world = run.world
    (victim, *_), _, _ = world.arrange([[None] * 4, [None] * 6, [None] * 6])
    world.run(250)
    world.crash(victim)

    def closed():
        return [
            (host, replica)
            for host in world.running()
            for replica in host.core.lifecycle.replicas.live
            if replica.state.closed
        ]

    assert world.run_until(closed, 30_000, 5)
    (requester, replica), asked = closed()[0], None
    for _ in range(250):
        query = Query(
            requester.key,
            Terms(f"after {replica.state.app(Aggregations).clock}", Method.EXACT, 0, 1),
            0,
        )
        if query != asked and requester.key not in replica.state.app(Aggregations).queries:
            asked, request = query, AppRequest(replica.roster.cluster, items.encode(query))
            for host in map(world.hosts.get, replica.roster.keys):
                send(world, requester, host, request)
        world.run(20)
    assert not closed()


@pytest.mark.parametrize("method", [Method.EXACT, Method.ESTIMATE, Method.PRIVATE])
@pytest.mark.parametrize("contributors", [0, 8])
def test_a_sum_of_zero(arranged, method, contributors):
    run, hosts, others = arranged(4, 4)
    for host in (hosts + others)[:contributors]:
        host.core.apps[AggregateApp].member.contributions["zero"] = Contribution(0, private=False)
    terms = Terms("zero", method, 0, 5, 16 * (method == Method.ESTIMATE))
    result = Answers(run.world).wait(hosts[0], hosts[0].core.apps[AggregateApp].aggregate(terms))
    assert (result.sum, result.count, result.error) == (0, contributors, 0)
    assert result.mean == (0 if contributors else None)


@pytest.mark.parametrize("method", [Method.EXACT, Method.ESTIMATE, Method.PRIVATE])
def test_a_private_input_never_leaves_in_the_clear(arranged, method):
    run, hosts = arranged(4)
    secret, sent = 7_654_321, []
    hosts[1].core.apps[AggregateApp].member.contributions["pay"] = Contribution(
        secret, private=True
    )
    hosts[2].core.apps[AggregateApp].member.contributions["pay"] = Contribution(
        1_234_567, private=False
    )
    run.world.scheduler = lambda _, __, data: sent.append(data) or 0
    terms = Terms("pay", method, 0, 2**23, 16 * (method == Method.ESTIMATE))
    result = Answers(run.world).wait(hosts[0], hosts[0].core.apps[AggregateApp].aggregate(terms))
    assert result.count == 1 + (method == Method.PRIVATE)

    def seen(value):
        return any(items.encode(Input(b"", 0, value))[-5:] in data for data in sent)

    assert not seen(secret)
    assert seen(1_234_567) == (method != Method.PRIVATE)
