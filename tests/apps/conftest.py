"""A simulated network that is ready for the applications' calls."""

import pytest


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
