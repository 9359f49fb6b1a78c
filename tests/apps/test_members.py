"""The list of members, and tags that change."""

from now.apps.context import AppRequest
from now.apps.members.app import MembersApp
from now.apps.reads.messages import Read
from now.apps.tags.app import CHANGES, SetTags, TagsApp
from now.runtime.notes import Event
from now.runtime.wire import items
from now.sim.outages import LONGEST, TIMING
from now.sim.packets import batch_origin
from tests.sim.inject import send
from tests.sim.tally import Tally


class Events(list):
    def __init__(self, world, host):
        self.host = host
        world.observers.append(self)

    def observe(self, host, output):
        self.extend(n for n in output.notes if host is self.host and isinstance(n, Event))

    def about(self, host, kind):
        return [event for event in self if (event.node, event.kind) == (host.key.hex(), kind)]


def joiner(world, seeds, **tags):
    host = world.join(seeds)
    host.core.apps[TagsApp].configure(tuple(tags.items()))
    return host


def test_only_the_first_call_costs_messages_and_only_the_asker_has_a_list(clusters):
    run, client, first, second, third = clusters(5, 5, 5)
    world, asker, events = run.world, third[0], Events(run.world, third[0])
    assert client.tags(asker) == {key: {} for key in world.hosts}
    tally = Tally(world)
    new = joiner(world, second, role="web")
    run.settle()
    client.set_tags(first[1], role="db")
    world.leave(second[1])
    run.settle()
    world.crash(first[2])
    run.settle()
    world.run(TIMING.beat)

    tags = {new.key: {"role": "web"}, first[1].key: {"role": "db"}}
    expected = {host.key: tags.get(host.key, {}) for host in world.running()}
    assert client.tags(asker) == expected
    assert client.members(asker).complete
    assert tally.of(Read) == 0
    assert [host for host in world.running() if host.core.apps[MembersApp]._list] == [asker]
    assert client.tags(new) == expected

    (joined,), (updated,) = events.about(new, "joined"), events.about(first[1], "updated")
    assert (joined.peer.address, joined.peer.tags) == (new.address, {"role": "web"})
    assert updated.peer.tags == {"role": "db"}
    (failed,) = events.about(first[2], "failed")
    assert (failed.reason, failed.peer.address) == ("silent", first[2].address)


def test_a_list_that_is_made_while_members_move_misses_nobody(clusters):
    run, client, *groups = clusters(5, 5, 5)
    world, steady = run.world, set(run.world.hosts)
    world.join(groups[0])
    calls = []
    for host in list(world.members()):  # Each begins at another point of the exchange.
        calls.append((host, host.core.apps[MembersApp].members()))
        world.wake(host)
        world.run(60)
    for call in calls:
        assert {bytes.fromhex(peer.id) for peer in client.wait(*call)} >= steady
    assert run.history.counts["epochs"] > 2


def test_a_list_is_made_again_after_a_gap(clusters):
    run, client, near, far = clusters(4, 4)
    world, asker, origin = run.world, near[0], far[0].core.lifecycle.current.roster.cluster
    run.delivery.may_miss = {asker.key}
    client.members(asker)
    world.message_filter = lambda _, to, said: not (to is asker and batch_origin(said) == origin)
    client.set_tags(far[0], role="web")
    world.run(TIMING.retention + 4 * TIMING.beat)
    assert client.tags(asker)[far[0].key] == {}
    world.message_filter = None
    assert world.run_until(lambda: client.tags(asker)[far[0].key] == {"role": "web"}, LONGEST)


def test_a_list_says_that_a_cluster_is_out_of_reach(clusters):
    run, client, first, _, lost = clusters(4, 4, 4)
    world = run.world
    run.excused = run.delivery.may_miss = set(world.hosts)
    for host in lost:
        world.crash(host)
    members = client.members(first[0])
    assert (len(members), members.complete) == (8, False)
    for host in lost:
        world.restart(host)
    run.settle()
    world.run(2 * TIMING.beat)
    members = client.members(first[0])
    assert (len(members), members.complete) == (12, True)


def test_liars_cannot_add_hide_or_alter_a_member(clusters):
    liars = [None] * 3 + ["misread"]
    run, client, first, second = clusters(liars, liars)
    world, victim, liar = run.world, second[0], second[-1]
    record, cluster = victim.core.lifecycle.record, victim.core.lifecycle.current.roster.cluster
    forged = SetTags(victim.key, record.incarnation, record.revision + 1, (("role", "evil"),))
    for host in second:
        send(world, liar, host, AppRequest(cluster, items.encode(forged)))
    client.set_tags(liar, role="web")
    expected = {key: {"role": "web"} if key == liar.key else {} for key in world.hosts}
    assert client.tags(first[0]) == client.tags(victim) == expected


def test_tags_change_at_a_bounded_rate_and_the_last_ones_stand(clusters):
    run, client, hosts = clusters(4)
    world, events, began = run.world, Events(run.world, hosts[1]), run.world.now
    for number in range(200):
        call = hosts[0].core.apps[TagsApp].set((("n", str(number)),))
        world.wake(hosts[0])
        world.run(20)
    client.wait(hosts[0], call)
    world.run(TIMING.beat)
    updates = events.about(hosts[0], "updated")
    burst, rate = CHANGES
    assert burst < len(updates) <= burst + rate * (world.now - began) / TIMING.beat
    assert updates[-1].peer.tags == {"n": "199"}


def test_tags_outlast_a_restart_unless_the_configured_ones_have_changed(clusters):
    run, client, hosts = clusters(4)
    world, host = run.world, hosts[0]
    client.set_tags(host, role="web")
    world.restart(host)
    world.run(2 * TIMING.beat)
    assert client.tags(hosts[1])[host.key] == {"role": "web"}
    world.on_core.append(lambda core: core.apps[TagsApp].configure((("role", "db"),)))
    world.restart(host)
    world.run(2 * TIMING.beat)
    assert client.tags(hosts[1])[host.key] == {"role": "db"}
