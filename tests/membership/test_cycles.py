"""Ended logs and replicas are freed at once, without waiting for a full garbage collection."""

import gc
from collections import Counter

from now.apps.sample.app import SampleApp
from now.runtime.settings import Params, Timing
from now.sim.world import World


def test_ended_logs_and_replicas_are_in_no_reference_cycle():
    print("seed 1")
    world = World(1, Params(4), Timing(linger=5_000, retention=5_000))
    hosts = world.generate(12)
    world.run(250)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        for _ in range(4):
            world.join(hosts[:1])
            hosts[1].core.broadcast("", b"")
            hosts[2].core.apps[SampleApp].sample(2)
            world.run(3_000)
        world.run(15_000)
        gc.collect()
        kinds = Counter(type(each) for each in gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert len(world.members()) == 16
    assert not {kind.__name__ for kind in kinds if kind.__module__.startswith("now.")}
