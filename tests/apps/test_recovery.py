"""The authority replaces an arbiter that is gone for good."""

import pytest

from now.apps.agree.app import AgreeApp
from now.apps.agree.records import Subject
from now.apps.reads.messages import Blobs
from now.apps.recovery.app import Options, Recover, RecoveryApp
from now.apps.recovery.fence import KnownRecovery
from now.apps.recovery.state import NEVER, sign
from now.apps.store.app import StoreApp
from now.apps.store.records import GENERATION, Mode, Operation
from now.errors import ConfigError, Error
from now.sim.outages import LONGEST, TIMING
from tests.apps.calls import in_arbiter
from tests.sim.inject import send
from transport.identity import Authority, Identity

VALUES = {"a": b"1", "b": b"2"}


@pytest.fixture
def stored(clusters):
    """Clusters with some keys, an ephemeral one and a decided name."""

    def make(*sizes, size=5, seed=1):
        run, client, *groups = clusters(*sizes, size=size, seed=seed)
        # What these check is given up by a recovery, which says so.
        run.world.observers[:] = [client]
        writer = groups[-1][0]
        client.write_all(writer, VALUES)
        client.write(writer, "gone", b"", mode=Mode.EPHEMERAL)
        assert claim(client, writer, "name", b"first") == b"first"
        run.world.run(TIMING.beat)
        return run.world, client, *groups

    return make


def claim(client, host, name, value):
    host.core.apps[AgreeApp].forget()
    return client.wait(host, host.core.apps[AgreeApp].agree(Subject(True, name), value))


def prepare(client, via, **options):
    return client.wait(via, via.core.apps[RecoveryApp].prepare(Options(**options)))


def submit(client, via, plan):
    return client.wait(via, via.core.apps[RecoveryApp].submit(sign(client.world.authority, plan)))


def recover(client, via, **options):
    plan, report = prepare(client, via, **options)
    assert submit(client, via, plan) is None
    return report


def lose(world, hosts):
    for host in hosts:
        world.crash(host)
    world.run(TIMING.join + 2 * TIMING.suspect)


def check_one_network(world, client, values):
    """All that run are members, and see one store and the old name."""
    hosts = world.running()

    def is_whole():
        seated = all(host.core.state == "member" for host in hosts)
        arbiters = {host.core.apps.context.arbiter for host in hosts}
        return seated and len(arbiters) == 1 and not any(h.core.status().busy for h in hosts)

    assert world.run_until(is_whole, 4 * LONGEST, every=500)
    revision = client.write(hosts[0], "after", b"3")
    for host in hosts:
        assert client.values(host) == values | {"after": b"3"}
    assert claim(client, hosts[-1], "name", b"second") == b"first"
    assert client.tags(hosts[1]).keys() == {host.key for host in hosts}
    return revision


def test_the_survivors_restore_it_and_the_old_holders_are_fenced(stored):
    world, client, arbiter, second, _ = stored(5, 5, 5)
    lose(world, arbiter[2:])
    report = recover(client, second[0])
    assert (report.revision, report.names) == (3, 1)
    assert set(report.holders) == {host.key.hex() for host in arbiter[:2]}
    assert set(report.silent) == {host.key.hex() for host in arbiter[2:]}
    assert "any change to the store after revision 3" in report.losses
    assert client.write(second[1], "a", b"new") > GENERATION
    for host in arbiter[2:]:
        world.restart(host)
    assert client.get(arbiter[-1], "a").value == b"new"
    check_one_network(world, client, VALUES | {"a": b"new"})


def test_an_arbiter_that_returns_whole_decides_nothing(stored):
    world, client, arbiter, second, _ = stored(5, 5, 5)
    lose(world, arbiter)
    report = recover(client, second[0])
    assert (report.revision, report.names, report.losses[0]) == (0, 1, "all keys of the store")
    assert claim(client, second[0], "later", b"new") == b"new"
    world.cut_off = {host.key for host in arbiter}
    for host in arbiter:
        world.restart(host)
    stale = [
        arbiter[0].core.apps[StoreApp].reader.get("a"),
        arbiter[0].core.apps[AgreeApp].agree(Subject(True, "later"), b"old"),
    ]
    world.run(2 * TIMING.suspect)
    world.cut_off = set()
    assert [client.wait(arbiter[0], call) for call in stale] == [None, b"new"]
    check_one_network(world, client, {})


def test_a_lone_cluster_that_has_lost_its_quorum_is_founded_again(stored):
    world, client, hosts = stored(7, size=7)
    lose(world, hosts[4:])
    assert recover(client, hosts[1]).revision == 3
    check_one_network(world, client, VALUES)
    for host in hosts[4:]:
        world.restart(host)
    check_one_network(world, client, VALUES)


def test_what_one_node_alone_can_show_is_neither_taken_nor_dropped_unasked(stored):
    world, client, arbiter, second = stored(5, 5)
    lose(world, arbiter[1:])
    assert f"revision 3, which only {arbiter[0].key.hex()[:8]}" in str(prepare(client, second[0]))
    assert prepare(client, second[0], discard=True).report.revision == 0
    assert "0 of the nodes" in str(prepare(client, second[0], trusted=["nobody"]))
    assert recover(client, second[0], trusted=[arbiter[0].key.hex()[:8]]).revision == 3
    check_one_network(world, client, VALUES)


def test_a_working_arbiter_is_replaced_only_by_force_and_that_can_be_done_twice(stored):
    world, client, arbiter, second = stored(5, 5)
    refusal = prepare(client, second[0])
    assert isinstance(refusal, Error)
    assert "the arbiter works" in str(refusal)
    for generation, group in enumerate([second, arbiter], 1):
        recover(client, group[0], force=True)
        assert check_one_network(world, client, VALUES) // GENERATION == generation
        assert set(in_arbiter(world)) == set(group)


def test_a_stalled_node_does_not_found_a_second_network_beside_a_working_cluster(stored):
    world, client, arbiter, _ = stored(5, 5)
    for host in arbiter[2:]:
        world.crash(host)
    world.run(2 * TIMING.suspect)
    assert "recover through one of those" in str(prepare(client, arbiter[0]))


def test_only_the_authority_recovers_and_one_members_news_of_a_recovery_fences_nobody(stored):
    world, client, arbiter, second = stored(5, 5)
    plan, liar = prepare(client, second[0], force=True).plan, second[1]
    false = sign(Authority(Identity.generate()), plan)
    with pytest.raises(ConfigError, match="not signed by this network's authority"):
        second[0].core.apps[RecoveryApp].submit(false)
    for host in world.hosts.values():
        send(world, liar, host, Recover(plan.roster.cluster, false), KnownRecovery(false, False))
        send(world, liar, host, KnownRecovery(sign(world.authority, plan), False))
    world.run(2 * TIMING.suspect)
    assert client.wait(arbiter[0], client.begin(arbiter[0], Operation("c", b""))) == 4
    assert {host.core.apps[RecoveryApp].fence.generation for host in world.running()} == {0}


def test_a_plan_that_reached_only_a_liar_is_refused_once_the_arbiter_is_back(stored):
    world, client, arbiter, second = stored(5, 5)
    lose(world, arbiter[2:])
    recovery = sign(world.authority, prepare(client, second[0]).plan)
    for host in arbiter[2:]:
        world.restart(host)
    assert client.write(second[0], "c", b"3") < GENERATION
    assert world.run_until(lambda: all(h.core.status().decides_names for h in second), LONGEST)
    for item in [recovery, *second[0].core.apps[RecoveryApp]._parts]:
        for host in second:
            send(world, second[1], host, Recover(recovery.plan.roster.cluster, item))
        world.run(TIMING.beat)
    assert client.values(second[0])["c"] == b"3"
    assert isinstance(submit(client, second[0], recovery.plan), Error)


def test_a_plan_whose_copy_has_gone_changes_nothing(stored):
    world, client, _, second = stored(5, 5)
    plan = prepare(client, second[0], force=True).plan
    client.write(second[0], "a", b"later")
    world.run(12 * TIMING.beat)
    assert "has gone; make another" in str(submit(client, second[0], plan))
    assert client.write(second[0], "a", b"still") < GENERATION


@pytest.mark.parametrize("seed", [1, 3])
def test_of_two_foundings_that_knew_nothing_of_each_other_one_gives_way(stored, seed):
    world, client, hosts = stored(7, size=7, seed=seed)
    lose(world, hosts[4:])
    world.message_filter = lambda _, __, said: type(said) is not KnownRecovery
    recover(client, hosts[0])
    world.crash(hosts[0])
    world.run(TIMING.beat)
    world.message_filter = None
    recover(client, hosts[1])
    world.run(TIMING.join)
    world.restart(hosts[0])
    world.run(TIMING.join)
    check_one_network(world, client, VALUES)


def test_a_submit_that_the_arbiters_return_overtakes_ends_and_a_second_is_refused(stored):
    world, client, arbiter, second = stored(5, 5)
    lose(world, arbiter[2:])
    app = second[0].core.apps[RecoveryApp]
    recovery = sign(world.authority, prepare(client, second[0]).plan)
    world.message_filter = lambda _, __, said: type(said) is not Recover
    call = app.submit(recovery)
    with pytest.raises(Error, match="already"):
        app.submit(recovery)
    for host in arbiter[2:]:
        world.restart(host)
    assert "the arbiter is back" in str(client.wait(second[0], call))


def test_the_rescued_copy_outlasts_its_holders_however_long_the_recovery_takes(stored):
    world, client, arbiter, second = stored(5, 5)
    lose(world, arbiter[2:])
    recovery = sign(world.authority, prepare(client, second[0]).plan)
    world.message_filter = lambda _, __, said: type(said) is not Recover
    call = second[0].core.apps[RecoveryApp].submit(recovery)
    world.run(TIMING.beat)
    lose(world, arbiter[:2])
    world.message_filter = lambda _, __, said: type(said) is not Blobs
    assert client.wait(second[0], call) is None
    world.run(2 * TIMING.beat)
    world.message_filter = None
    assert client.values(second[1]) == VALUES


def test_a_founding_is_refused_once_the_cluster_works_again(stored):
    world, client, hosts = stored(7, size=7)
    lose(world, hosts[4:])
    plan = prepare(client, hosts[0]).plan
    for host in hosts[4:]:
        world.restart(host)
    world.run(TIMING.suspect)
    assert "works again" in str(submit(client, hosts[0], plan))


def test_an_older_plan_from_one_member_does_not_undo_a_founding(stored):
    world, client, hosts = stored(7, size=7)
    lose(world, hosts[4:])
    plan = prepare(client, hosts[0]).plan
    stale = plan._replace(roster=plan.roster._replace(cluster=b"\xff" * 8), founded=NEVER)
    assert submit(client, hosts[0], plan) is None
    world.run(TIMING.join)
    for host in hosts[:4]:
        send(world, hosts[1], host, KnownRecovery(sign(world.authority, stale), False))
    world.run(TIMING.beat)
    check_one_network(world, client, VALUES)
