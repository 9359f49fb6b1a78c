import pytest

from now.cluster.settings import Params
from now.lab.run import Run


@pytest.fixture
def network():
    """Makes a checked run of `nodes` nodes at rest, or an empty one."""

    def make(nodes=0, size=8, seed=1, timing=None, **params):
        print(f"seed {seed}")
        run = Run(seed, Params(size, **params), timing)
        if nodes:
            run.world.generate(nodes)
            run.settle()
        return run

    return make
