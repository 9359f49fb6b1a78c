"""Checks that memory is bounded: under a steady flood, what a node keeps of it must level off."""

import gc
from collections import Counter
from types import FunctionType, ModuleType

from now.sim.checks import Violation, name
from now.sim.faulty.flood import KINDS, MARK
from now.sim.world import Host, World

# The longest that a node keeps anything on one peer's word is 30 beats.
_WARM_BEATS = 40
# For each try: at least three quarters of all the time before it, and a multiple of the periods in
# which tables age, so that both counts are taken at the same phase.
_WATCHED_BEATS = (30, 90, 180, 360)


def check_growth(world: World) -> int:
    """Run on while the flood lasts. Returns the most pieces of it that a node kept."""
    for beats in _WATCHED_BEATS[:-1]:
        epochs = _epochs(world)
        try:
            return _watch(world, beats)
        except Violation:
            # An exchange can bring a node new flooders, whose flood has yet to level off.
            if _epochs(world) == epochs:
                raise
    return _watch(world, _WATCHED_BEATS[-1])


def _epochs(world: World) -> list[tuple[bytes, int]]:
    return [roster.epoch_id for roster in world.coalition.clusters()]


def _watch(world: World, beats: int) -> int:
    world.run(_WARM_BEATS * world.timing.beat)
    before = {host: _kept(host) for host in _flooded(world)}
    world.run(beats * world.timing.beat)
    for host, early in before.items():
        for kind, count in _kept(host).items():
            # What is never dropped has by now grown by three quarters.
            if count > 1.3 * early[kind] + 60:
                growth = f"from {early[kind]} to {count}"
                raise Violation(f"{name(host.key)} keeps ever more flooded {kind}: {growth}")
    return max((kept.total() for kept in before.values()), default=0)


def _flooded(world: World) -> list[Host]:
    victims = map(world.coalition.victim, world.coalition.clusters())
    return [world.hosts[key] for key in victims if key]


def _kept(host: Host) -> Counter[str]:
    """Counts marked bytes anywhere in the core, so that it needs no list of places to look."""
    kept: Counter[str] = Counter()
    # The cache of signatures belongs to the simulator.
    seen, stack = {id(host.core._ctx._verify)}, list[object]([host.core])
    while stack:
        each = stack.pop()
        if id(each) in seen or isinstance(each, type | ModuleType):
            continue
        seen.add(id(each))
        if isinstance(each, bytes):
            # Anywhere in them, since a message may be kept as it was encoded.
            if (kind := each.partition(MARK)[2][:1]) and kind[0] < len(KINDS):
                kept[KINDS[kind[0]]] += 1
        elif isinstance(each, FunctionType):
            stack += each.__closure__ or ()
        else:
            stack += gc.get_referents(each)
    return kept
