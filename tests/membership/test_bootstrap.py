"""What lying seeds can and cannot make a joining node believe."""

from collections import Counter

import pytest

from now.cluster.handover import Snapshot
from now.cluster.roster_store import Handovers
from now.machine.records import MAX_ATTEMPT, NO_ID, BanCause, Incarnation
from now.membership.bootstrap import MAX_NEIGHBORS, SeedRefusal, SeedReply, SeedRequest
from now.membership.cluster_monitor import Probe
from now.membership.reach import MAX_ROSTERS, MAX_SEATS, REQUESTS_PER_TICK, Reach, by_digest
from now.runtime.roster import Roster
from now.runtime.settings import Timing
from now.runtime.wire import messages
from over import Dice, Rules
from tests.sim.inject import send

SPARSE = Rules(links=1, floor=0, cap=3)


def made_up_by(liar):
    return Roster(b"made up!", 0, (liar.key,), (liar.address,))


def lie(world, liar, answer, delay=lambda sender: 200):
    """The liar is first to reply to each seed request, with `answer`. The others take `delay`."""

    def scheduler(sender, receiver, data):
        for message in messages.decode_bundle(data):
            if isinstance(message, SeedReply):
                return None if sender is liar else delay(sender)
            if isinstance(message, SeedRequest) and receiver is liar:
                send(world, liar, sender, answer(message.challenge))
        return 0

    world.scheduler = scheduler


def first_ask(world, host, limit=30_000):
    """The cluster that a node next asks for a seat."""
    joiner = host.core.lifecycle.joiner
    before = joiner.attempt
    assert world.run_until(lambda: joiner.attempt > before, limit, every=5), joiner.waiting_for()
    return joiner.needed()[-1].cluster


def cluster_of(host):
    return host.core.lifecycle.current.roster.cluster


def far_apart(world, count):
    """Members whose clusters have no neighbour in common."""
    chosen, near = [], set()
    for host in world.members():
        around = {cluster_of(host), *host.core.lifecycle.current.state.neighbors}
        if not around & near:
            chosen.append(host)
            near |= around
    assert len(chosen) >= count
    return chosen[:count]


@pytest.mark.parametrize("count", [3, 5])
def test_a_lying_seed_that_answers_first_is_outvoted(network, count):
    run = network(8, size=4)
    world = run.world
    liar, *_ = seeds = world.members()[:count]
    lie(world, liar, lambda challenge: SeedReply(challenge, made_up_by(liar), 0))
    joiner = world.join(seeds)
    assert first_ask(world, joiner, 1_000) in map(cluster_of, seeds)
    run.settle()
    assert joiner.core.state == "member"


@pytest.mark.parametrize("refuses", [False, True])
def test_one_of_two_seeds_is_not_believed_against_the_other(network, refuses):
    world = network(4, size=4).world
    liar, honest, *_ = world.members()
    lie(world, liar, lambda challenge: SeedReply(challenge, made_up_by(liar), 0))
    joiner = world.join([liar, honest])
    if refuses:
        honest.core.lifecycle.bans.banned[joiner.key] = BanCause.REVOKED
    world.run(2 * world.timing.suspect)
    assert not joiner.core.roster_store.clusters()
    assert f"those at {liar.address}, {honest.address} disagree" in joiner.core.status().waiting_for


@pytest.mark.parametrize("refuses", [False, True])
def test_a_liar_with_two_addresses_is_one_seed(network, refuses):
    world = network(4, size=4).world
    liar, honest, *_ = world.members()
    world._by_address["alias:1"] = liar
    joiner = world.join([liar, honest])
    joiner.seeds.insert(0, "alias:1")
    world.restart(joiner)
    false = made_up_by(liar)
    lie(world, liar, SeedRefusal if refuses else lambda challenge: SeedReply(challenge, false, 0))
    world.run(2 * world.timing.suspect)
    assert not joiner.core.roster_store.clusters()
    assert not joiner.core.lifecycle.banned


def test_accomplices_that_answer_for_one_address_are_one_seed(network):
    world = network(5, size=4).world
    liar, *others = world.members()

    def answer(challenge):
        for accomplice in others[2:]:
            send(world, accomplice, joiner, SeedReply(challenge, false, 0))
        return SeedReply(challenge, false, 0)

    liars = [liar, *others[2:]]
    false = Roster(b"made up!", 0, tuple(h.key for h in liars), tuple(h.address for h in liars))
    lie(world, liar, answer)
    joiner = world.join([liar, *others[:2]])
    assert first_ask(world, joiner) == cluster_of(liar)


def test_a_single_seed_is_believed_at_once(network):
    world = network(8, size=4).world
    seed = world.members()[0]
    assert first_ask(world, world.join([seed]), 50) == cluster_of(seed)


@pytest.mark.parametrize(("count", "lying"), [(2, False), (3, True), (5, True)])
def test_seeds_that_share_no_neighbour_come_to_agree(network, count, lying):
    world = network(size=4, overlay=SPARSE).world
    world.generate(120)
    world.run(100)
    liar, *_ = seeds = far_apart(world, count)
    if lying:  # Answers take longer than a tick, too.
        lie(world, liar, lambda challenge: SeedReply(challenge, made_up_by(liar), 0), lambda _: 700)
    joiner = world.join(seeds)
    world.run(100)
    assert not joiner.core.roster_store.clusters()
    assert first_ask(world, joiner) in map(cluster_of, world.members())


def test_seeds_come_to_agree_while_rosters_change(network):
    run = network(size=4, overlay=SPARSE)
    world = run.world
    world.generate(64)
    world.run(100)
    seeds = far_apart(world, 2)
    joiner = world.join(seeds)
    world.run(100)
    assert not joiner.core.roster_store.clusters()
    world.crash(seeds[0])  # Its answer stays as it was, while the rosters that it named end.
    world.pause(joiner, 4_000)
    for seed in seeds[1], world.members()[-1]:
        world.join([seed])
    world.run(4_000)
    assert run.history.counts["joined"] == 2
    first_ask(world, joiner)


def test_a_lying_member_adds_nothing_to_what_an_honest_seed_leads_to():
    keys = [bytes([number]) * 32 for number in range(4)]
    asked = Roster(b"the seed", 0, tuple(keys), ("a:1",) * 4)
    named = by_digest(asked._replace(cluster=b"the next"))
    reach = Reach()
    reach.add(by_digest(asked))
    reach.widen(Dice(b"1"), Counter())
    for sender in (keys[0], keys[0], b"a stranger"):
        reach.hear(sender, named)
    assert reach.rosters() == by_digest(asked)
    reach.hear(keys[1], named)
    assert reach.rosters() == {**by_digest(asked), **named}


@pytest.mark.parametrize("size", [1, 256])
def test_what_a_lying_seed_names_takes_bounded_memory_and_traffic(size):
    keys = tuple(bytes([number]) * 32 for number in range(size))
    reach, dice = Reach(), Dice(b"1")
    for tick in range(30):
        clusters = (bytes([tick, number]) * 4 for number in range(MAX_NEIGHBORS))
        reach.add(by_digest(*(Roster(each, 0, keys, ("a:1",) * size) for each in clusters)))
        assert 0 < len(reach.widen(dice, Counter())) <= REQUESTS_PER_TICK
    assert len(reach.rosters()) == min(MAX_ROSTERS, MAX_SEATS // size)


def test_a_malformed_neighbour_is_a_fault(network):
    run = network(4, size=4)
    world = run.world
    liar = world.members()[0]
    liar.honest = False
    malformed = Roster(b"lopsided", 0, (liar.key, bytes(32)), (liar.address,))
    lie(world, liar, lambda challenge: SeedReply(challenge, made_up_by(liar), 0, (malformed,)))
    joiner = world.join([liar])
    assert world.run_until(lambda: run.history.blamed["named a malformed roster"], 2_000)
    assert not joiner.core.roster_store.clusters()


def test_dead_seeds_keep_a_joiner_out_only_until_they_are_suspected(network):
    run = network(4, size=4)
    world = run.world
    live = world.members()[0]
    dead = [world.join([]) for _ in range(2)]
    for each in dead:
        world.crash(each)
    joiner = world.join([*dead, live])
    world.run(world.timing.suspect)
    assert f"silence at {dead[0].address}, {dead[1].address}" in joiner.core.status().waiting_for
    assert first_ask(world, joiner, 1_000) == cluster_of(live)
    run.settle()
    assert joiner.core.state == "member"


@pytest.mark.parametrize("false", [0, MAX_ATTEMPT])
def test_a_lying_seed_can_neither_raise_nor_lower_the_attempt(network, false):
    world = network(4, size=4).world
    liar, _, slow = seeds = world.members()[:3]
    roster = liar.core.lifecycle.current.roster
    lie(
        world,
        liar,
        lambda challenge: SeedReply(challenge, roster, false),
        lambda sender: 400 if sender is slow else 200,
    )
    joiner = world.join(seeds)
    for seed in seeds:
        seed.core.lifecycle.admissions.hear(joiner.key, Incarnation(7, roster.cluster, 1))
    first_ask(world, joiner)
    assert joiner.core.lifecycle.joiner.attempt == 8


def test_a_founder_does_not_follow_the_liar_that_completes_a_majority(network):
    world = network(4, size=4).world
    liar, honest, silent, _ = world.members()
    founder = world.join([liar, honest, silent])
    founder.founder = world.authority.admit(founder.key, founder=0, founders=4)
    founder.disk.clear()
    world.restart(founder)
    lie(
        world,
        liar,
        lambda challenge: SeedReply(challenge, made_up_by(liar), 0),
        lambda sender: None if sender is silent else 0,
    )
    world.run(2 * world.timing.suspect)
    assert not founder.core.roster_store.clusters()


@pytest.mark.parametrize("honest_seeds_answer", [1, 2])
def test_a_returning_member_is_not_caught_by_a_liar_at_the_right_moment(
    network, honest_seeds_answer
):
    world = network(size=4).world
    ((host, *crashed),) = world.arrange([[None] * 4])
    # A cluster that the host cannot verify.
    ((liar, *honest),) = world.arrange([[None] * 4], arbiter=cluster_of(host))
    world.run(100)
    host.seeds = [seed.address for seed in (liar, *honest[:2])]
    world.restart(host)
    for each in crashed:
        world.crash(each)
    lies = []

    def answer(challenge):
        lies[:] = [SeedReply(challenge, made_up_by(liar), 0)]
        return lies[0]

    def ever_later(sender):
        return world.now // 100 if sender in honest[:honest_seeds_answer] else None

    lie(world, liar, answer, ever_later)
    lifecycle, limit = host.core.lifecycle, 3 * world.timing.join
    while lifecycle.replicas.live and world.now < limit:
        for reply in lies:  # So that it has one there at the right moment.
            send(world, liar, host, reply)
        world.run(50)
    if honest_seeds_answer == 2:
        assert world.now >= 2 * world.timing.join
        assert host.core.roster_store.clusters() == [cluster_of(liar)]
    else:
        assert lifecycle.replicas.live


def cut_off_with_a_lying_seed(network, honest_seeds):
    run = network(size=4)
    world = run.world
    ((liar, host, *others),) = world.arrange([[None] * 6])
    world.run(100)
    host.seeds = [seed.address for seed in (liar, *others[:honest_seeds])]
    world.restart(host)
    made_up = made_up_by(liar)

    def scheduler(sender, receiver, data):
        for request in messages.decode_bundle(data) if receiver is liar else ():
            if sender is host and isinstance(request, SeedRequest):
                send(world, liar, host, SeedReply(request.challenge, made_up, 0))
        return None if host in (sender, receiver) else 0

    world.scheduler = scheduler
    world.run(55_000)
    believes = made_up.cluster in host.core.roster_store.clusters()
    return believes, bool(host.core.lifecycle.replicas.live)


def test_a_member_does_not_believe_a_minority_of_its_seeds(network):
    believes, seated = cut_off_with_a_lying_seed(network, honest_seeds=1)
    assert (believes, seated) == (False, True)


def test_a_member_that_takes_its_seeds_word_keeps_no_seat_for_them_to_use(network):
    believes, seated = cut_off_with_a_lying_seed(network, honest_seeds=0)
    assert (believes, seated) == (True, False)


def test_one_member_cannot_send_a_node_to_a_cluster_that_does_not_work(network):
    run = network(size=4)
    world = run.world
    (host, liar, *crashed), _ = world.arrange([[None] * 4] * 2)
    run.excused = {host.key, liar.key}
    dead = host.core.lifecycle.current.roster
    for each in crashed:
        world.crash(each)
    while not host.core.lifecycle.record.incarnation.attempt:
        assert world.now < 40_000
        send(world, liar, host, SeedReply(NO_ID, dead, 0))
        world.run(50)
    assert host.core.lifecycle.record.incarnation.attempt == 1


def test_a_node_is_not_led_back_into_an_epoch_whose_votes_it_has_deleted(network):
    run = network(5)
    world, old = run.world, run.world.members()[0]
    first = old.core.lifecycle.current.roster
    host = world.join([old])
    run.settle()
    served = host.core.lifecycle.current.roster.epoch_id
    certified = old.core.roster_store.ending(first.cluster, first.epoch).certified
    snapshot = Snapshot(*served, host.disk[(*served, "snapshot")])
    world.join([old])
    world.run(world.timing.linger + 10_000)
    assert (*served, "snapshot") not in host.disk
    abandoned = host.core.lifecycle.record._replace(incarnation=Incarnation(0, NO_ID, 1))
    host.core.lifecycle.joiner.follow(abandoned, first)  # As a very late referral would.
    for message in (Handovers((certified,)), snapshot):
        send(world, old, host, message)
        world.run(20)
    assert [replica.roster.epoch for replica in host.core.lifecycle.replicas.live] == [2]


def test_a_member_that_is_prompted_to_ask_its_seeds_can_still_join_again(network):
    run = network(size=5, timing=Timing(join=6_000))
    world = run.world
    (liar, host, *others), dead = world.arrange([[None] * 5] * 2)
    host.seeds = [other.address for other in others]
    world.restart(host)
    for each in dead:
        world.crash(each)
    world.run(12_000)
    roster = host.core.lifecycle.current.roster
    send(world, liar, host, Probe(b"stranger", 0, roster.cluster, roster.epoch, answer=True))
    assert world.run_until(lambda: host.core.lifecycle.joiner.bootstrap.seeds_only, 2_000)
    lifecycle = host.core.lifecycle
    lifecycle.replicas.give_up(lifecycle.current)  # As when it learns that it was evicted.
    lifecycle._review()
    assert world.run_until(lambda: lifecycle.record.incarnation.attempt, 30_000)
