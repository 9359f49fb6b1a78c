"""A simulated network that is ready for the applications' calls."""

import pytest

from now.sim.outages import TIMING
from tests.apps.calls import Client


@pytest.fixture
def arranged(network):
    """Clusters of 4 to 6. The first is the arbiter, and every node has contributed."""

    def make(*clusters, seed=1):
        run = network(size=4, seed=seed)
        hosts = run.world.arrange([[None] * c if isinstance(c, int) else c for c in clusters])
        for host in run.world.hosts.values():
            run.applications.contribute(host)
        run.world.run(250)
        return run, *hosts

    return make


@pytest.fixture
def clusters(network):
    """The same with short time-outs and no contributions. A `Client` follows the run."""

    def make(*sizes, seed=1, size=4):
        run = network(size=size, seed=seed, timing=TIMING)
        hosts = run.world.arrange([[None] * c if isinstance(c, int) else c for c in sizes])
        run.world.run(250)
        return run, Client(run.world), *hosts

    return make
