"""Fixtures for the tests that use the simulator."""

import gc
from functools import lru_cache

import pytest

from now.runtime.settings import Params
from now.runtime.wire import messages
from now.sim.checks import Violation
from now.sim.run import Run
from now.sim.world import TICK

SIMULATED = {"apps", "cluster", "machine", "membership", "sim"}


def pytest_collection_finish():
    """Spare the garbage collector the modules and the tests, which last as long as the process."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(autouse=True)
def repeated_work_is_done_once(request):
    """In the simulator every member of a roster decodes the same packet.

    That is a pure function with immutable results, so they can be shared, as those of
    signature checks are. Real nodes, soaks and benchmarks share nothing more.
    """
    if request.path.parent.name not in SIMULATED:
        yield
        return
    decode = lru_cache(256)(messages.decode_bundle)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(vars(messages), "decode_bundle", lambda data: list(decode(data)))
        yield


@pytest.fixture
def network():
    """Makes a checked run of `nodes` nodes at rest, or an empty one."""

    def make(nodes=0, size=8, seed=1, timing=None, stored=False, **params):
        print(f"seed {seed}")
        run = Run(seed, Params(size, **params), timing)
        if nodes:
            run.world.generate(nodes)
            run.settle()
        if stored:
            run.world.run(TICK)  # A generated node writes its snapshot in its first turn.
        return run

    return make


@pytest.fixture
def caught(monkeypatch):
    """Checks that a planted bug makes `play` fail with `verdict`, and that it passes without."""

    def check(play, verdict, *bug, seeds=5):
        """`bug` is some triples of an owner, an attribute and what takes its place."""
        for patch in bug:
            monkeypatch.setattr(*patch)
        # Not every run gives a bug its chance, and which do changes with the protocol.
        with pytest.raises(Violation, match=verdict):
            for seed in range(1, 1 + seeds):
                play(seed)
        monkeypatch.undo()
        play(seed)

    return check
