"""What updates do to the store's rows, with no network."""

import random

import pytest

from now.apps.store.execution import Execution, weight
from now.apps.store.records import (
    CAPACITY,
    GUARANTEED,
    MAX_VALUE,
    Mode,
    Notice,
    NoticeKind,
    Operation,
    Outcome,
    Session,
    Status,
    Totals,
    Write,
)
from now.apps.store.tree import EMPTY, Tree
from now.machine.records import FOUNDING_INCARNATION
from transport.codec import pack, unpack


class Rows:
    def __init__(self):
        self.tree, self.number = Tree(), 0

    def update(self, change, banned=()):
        self.number += 1
        execution = Execution(self.tree, self.number, banned)
        change(execution)
        self.tree.apply(execution.finish())

    def notice(self, kind, writer):
        self.update(lambda e: e.notice(Notice(kind, bytes([writer]) * 32, FOUNDING_INCARNATION, 1)))

    def write(self, writer, *operations, banned=()):
        """Returns the statuses."""
        self.notice(NoticeKind.OPEN, writer)
        key = bytes([writer]) * 32
        session = self.tree.get(Session, f"s{key.hex()}")
        write = Write(key, session.id, session.seq + 1, b"")
        self.update(lambda e: e.write(write, operations), [bytes([each]) * 32 for each in banned])
        outcomes = self.tree.get(Session, f"s{key.hex()}").outcomes
        return [outcome.status for outcome in unpack(tuple[Outcome, ...], outcomes)]

    def fill(self, writer, value):
        """Returns the operations that there was room for."""
        done = []
        while self.write(writer, put := Operation(f"{writer}/{len(done)}", value)) == [Status.DONE]:
            done.append(put)
        return done


def taken(puts):
    return sum(weight(put.key, put.value) for put in puts)


def test_no_writer_can_fill_the_store_and_deleting_frees_room():
    rows, value = Rows(), bytes(MAX_VALUE)
    fills = [rows.fill(writer, value) for writer in range(12)]
    assert CAPACITY / 2 - 2 * MAX_VALUE < taken(fills[0]) <= CAPACITY / 2
    assert CAPACITY / 4 - 2 * MAX_VALUE < taken(fills[1]) <= CAPACITY / 4 + MAX_VALUE
    assert not fills[-1]
    for writer in range(12, 60):
        small = rows.fill(writer, bytes(744))
        assert taken(small) > GUARANTEED - weight("k", bytes(800))
    assert rows.write(0, Operation("0/0", b"smaller"), Operation("new", value)) == [
        Status.DONE,
        Status.OVER_QUOTA,
    ]
    rows.write(1, *(put._replace(value=None) for put in fills[0]))
    assert taken(rows.fill(0, value)) > CAPACITY / 5


def test_nothing_runs_out_with_age():
    rows, sizes = Rows(), []
    for turn in range(400):
        rows.write(0, Operation(f"k{turn}", bytes(MAX_VALUE)), Operation(f"k{turn}", None))
        sizes.append(sum(map(len, rows.tree.leaves.values())))
    assert max(sizes[200:]) < 1.01 * max(sizes[:200])
    assert rows.tree.get(Totals, "t")[1:3] == (800, 0)


def test_an_owned_key_is_free_once_its_owner_is_banned_and_an_ephemeral_one_goes():
    rows = Rows()
    rows.write(0, Operation("owned", b"", mode=Mode.OWNED), Operation("owned", b"still"))
    rows.write(0, Operation("ephemeral", b"", mode=Mode.EPHEMERAL), Operation("shared", b""))
    puts = [Operation(key, b"mine") for key in ("owned", "ephemeral", "shared")]
    assert rows.write(1, *puts) == [Status.NOT_OWNER, Status.NOT_OWNER, Status.DONE]
    rows.notice(NoticeKind.CLOSE, 0)
    assert rows.write(1, *puts) == [Status.NOT_OWNER, Status.DONE, Status.DONE]
    assert rows.write(1, puts[0], banned=[0]) == [Status.DONE]


@pytest.mark.parametrize("seed", range(3))
def test_a_root_depends_on_the_rows_alone(seed):
    print(f"seed {seed}")
    dice, tree, rows, roots = random.Random(seed), Tree(), {}, {}
    for _ in range(100):
        names = [f"k{dice.randrange(300)}" for _ in range(dice.randint(1, 9))]
        changes = {name: dice.choice([None, pack((name, dice.random()))]) for name in names}
        tree.apply(tree.delta(changes))
        rows = {name: leaf for name, leaf in (rows | changes).items() if leaf}
        assert tree.root == Tree().delta(rows).root
        assert roots.setdefault(tree.root, rows) == rows
        assert list(tree.names("k")) == sorted(rows)
    assert tree.delta(dict.fromkeys(rows)).root == EMPTY
