"""The checks of the store can fail: each run passes as it is, and fails with a planted bug."""

from now.apps.members.table import Table
from now.apps.reads.app import ReadsApp
from now.apps.reads.server import Response
from now.apps.store import questions
from now.apps.store.execution import Execution
from now.apps.store.keeper import Keeper
from now.runtime.wire import items
from now.sim.checks.store import Store
from now.sim.store import FAULTS, StoreWorkload


def scenario(fault, liar="misread", nodes=8):
    def play(seed):
        seed = seed * len(FAULTS) + FAULTS.index(fault)
        size = 4 if fault == "liars" else 7
        flags = f"--seed {seed} --nodes {nodes} --cluster-size {size} --faulty {liar}"
        print(f"replay: now sim --scenario store {flags}")
        StoreWorkload(seed, nodes, size, liar).play(lambda _: None)

    return play


def test_a_reader_that_believes_one_member(caught):
    def believe_the_first(self, sender, reading):
        read = self._pending.get(reading.id)
        if read and read.asked and not read.download:
            if type(items.decode(read.question)) is questions.Get:
                self._accept(read, read.asked, reading, [(sender, "")])
            else:
                count(self, sender, reading)

    count = ReadsApp._on_reading
    caught(scenario("liars"), "not linearizable", (ReadsApp, "_on_reading", believe_the_first))


def test_reads_from_a_cache(caught):
    """Each answer was right once, so only the order of calls in time shows this."""

    def cached(tree, number, question):
        return answers.setdefault((number // 8, question), get(tree, number, question))

    answers, get = {}, questions._get
    caught(scenario("restarts"), "not linearizable", (questions, "_get", cached))


def test_a_condition_that_is_ignored(caught):
    def operate(self, writer, operation):
        return true(self, writer, operation._replace(if_revision=None))

    true = Execution._operate
    caught(scenario("liars"), "is of no call|not linear", (Execution, "_operate", operate))


def test_updates_whose_signatures_nobody_checks(caught):
    unchecked = (Keeper, "_operations", lambda self, write: write.unpacked())
    caught(scenario("liars", "miswrite"), "is of no call", unchecked)


def test_a_lock_for_all_who_wait(caught):
    def answer(self, tree, number, question):
        return Response(0, tree.leaf(f"k{question.key}") or b"")

    caught(scenario("liars"), "hold one lock|got token", (questions._Turns, "answer", answer))


def test_a_list_that_misses_departures(caught, network):
    def play(seed):
        run = network(5, size=4, seed=seed)
        store, (asker, leaver, *_) = Store(run.world), run.world.members()
        store.members(asker)
        run.world.run(500)
        run.world.leave(leaver)
        run.settle()
        store.check()

    caught(play, "the list of .* is wrong", (Table, "_bury", lambda *_: None))
