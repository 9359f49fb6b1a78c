"""What liars can tell a node that is looking for a seat."""

from now.cluster.directory import Handovers
from now.cluster.handover import Snapshot
from now.cluster.roster import Roster
from now.cluster.wire import messages
from now.membership.door import Contact, Knock
from now.membership.records import NO_ID, Ticket


def send(world, sender, receiver, message):
    receiver.inbox.append((sender.key, messages.bundle([messages.encode(message)])))
    world.wake(receiver)


def cut_off_with_a_lying_seed(network, honest_seeds):
    run = network(size=4)
    world = run.world
    ((liar, host, *others),) = world.arrange([[None] * 6])
    world.run(100)
    host.seeds = [seed.address for seed in (liar, *others[:honest_seeds])]
    world.restart(host)
    made_up = Roster(b"made up!", 0, (liar.key,), (liar.address,))

    def scheduler(sender, receiver, data):
        for knock in messages.decode_bundle(data) if receiver is liar else ():
            if sender is host and isinstance(knock, Knock):
                send(world, liar, host, Contact(knock.challenge, made_up, 0))
        return None if host in (sender, receiver) else 0

    world.scheduler = scheduler
    world.run(55_000)
    return made_up.cluster in host.core.directory.clusters(), bool(host.core.tenancy.seats.live)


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
    dead = host.core.tenancy.home.roster
    for each in crashed:
        world.crash(each)
    while not host.core.tenancy.record.ticket.attempt:
        assert world.now < 40_000
        send(world, liar, host, Contact(NO_ID, dead, 0))
        world.run(50)
    assert host.core.tenancy.record.ticket.attempt == 1


def test_a_node_is_not_led_back_into_an_epoch_whose_votes_it_has_deleted(network):
    run = network(5)
    world, old = run.world, run.world.members()[0]
    first = old.core.tenancy.home.roster
    host = world.join([old])
    run.settle()
    served = host.core.tenancy.home.roster[:2]
    certified = old.core.directory.ending(*first[:2]).certified
    snapshot = Snapshot(*served, host.disk[(*served, "snapshot")])
    world.join([old])
    world.run(world.timing.linger + 10_000)
    assert (*served, "snapshot") not in host.disk
    abandoned = host.core.tenancy.record._replace(ticket=Ticket(0, NO_ID, 1))
    host.core.tenancy.seeker.follow(abandoned, first)  # As a very late referral would.
    for message in (Handovers((certified,)), snapshot):
        send(world, old, host, message)
        world.run(20)
    assert [seat.roster.epoch for seat in host.core.tenancy.seats.live] == [2]
