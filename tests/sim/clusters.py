"""Who is in which cluster of a simulated network."""

from now.sim.checks import rest


def rosters(run):
    return {id: set(state.members) for id, state in rest.clusters(run.world).items()}


def members_of(run, cluster):
    return [run.world.hosts[key] for key in sorted(rosters(run)[cluster])]
