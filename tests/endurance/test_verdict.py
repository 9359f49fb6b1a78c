"""The checks of the endurance run pass a good run, and fail each kind of bad one."""

from dataclasses import replace

import pytest

from tests.endurance.record import Delivery, Record, caught, omissions, violations

ONE, TWO, THREE = (Delivery("ann", seq, 1, seq, 100 + seq) for seq in (1, 2, 3))


def run(**bob):
    """Ann was killed before she heard that her third call was committed."""
    everything = [ONE, TWO, THREE]
    called = {delivery.call: delivery.checksum for delivery in everything}
    ann = Record("ann", called, {ONE.call, TWO.call}, everything)
    return [ann, replace(Record("bob", delivered=everything), **bob)]


def test_only_what_a_kill_caught_is_excused():
    records = run(delivered=[ONE, THREE], in_hand={ONE[:2], TWO[:2]})
    assert violations(records) + omissions(records) == []
    assert caught(records) == 1


@pytest.mark.parametrize(
    ("bob", "complaint"),
    [
        ({"delivered": [ONE, THREE], "in_hand": {ONE[:2]}}, "lacks 1, such as call 2"),
        ({"delivered": [ONE, TWO]}, "lacks 1, such as call 3"),
        ({"committed": {("bob", 1, 0)}}, "node ann lacks 1"),
        ({"delivered": [ONE, TWO, TWO, THREE]}, "call 2 of node ann in its run 1 again"),
        ({"delivered": [TWO, ONE, THREE]}, "out of order"),
        ({"delivered": [ONE, TWO, THREE._replace(seq=4)]}, "has 2 seqs"),
        ({"delivered": [ONE, THREE._replace(seq=2)]}, "2 broadcasts with seq 2"),
        ({"delivered": [ONE._replace(checksum=0), TWO, THREE]}, "was forged"),
        ({"gaps": 1}, "told of a gap"),
    ],
)
def test_a_bad_run_fails(bob, complaint):
    assert complaint in "; ".join(violations(run(**bob)) + omissions(run(**bob)))
