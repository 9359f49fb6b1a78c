"""Requests for samples. `test_applications.py` and `tests/statistics.py` check the answers."""

from now.apps.context import AppRequest
from now.apps.sample.walks import SampleRequest
from now.runtime.wire import items
from tests.sim.inject import send


def test_those_who_have_moved_on_grant_no_sample_requests(network):
    run = network(12, size=6)
    world = run.world
    world.leave(world.members()[-1])
    run.settle()
    host, replica = next(
        (h, r) for h in world.members() for r in h.core.lifecycle.replicas._retired
    )
    requester = next(world.hosts[key] for key in replica.roster.keys if key != host.key)
    request = items.encode(SampleRequest(requester.key, bytes(8), 128))
    assert host.core.lifecycle.replicas.latest(replica.roster.cluster) is replica
    send(world, requester, host, AppRequest(replica.roster.cluster, request))
    world.run(10)
    assert not replica.mempool.believes(request)
