"""With nodes that are killed and restarted, the audit passes a good run and fails each bad one."""

from dataclasses import replace

import pytest

from now import Message
from now.testnet.audit import BroadcastId, Call, History, lost_to_kills, omissions, violations

ONE, TWO, THREE = (Message("ann", "", seq, b"call %d" % seq) for seq in (1, 2, 3))


def history(name, **fields):
    return History(name, joined=0, may_lose_calls=True, **fields)


def run(**bob):
    """Ann was killed before she heard that her third call was committed."""
    everything = [ONE, TWO, THREE]
    calls = [Call(ONE.payload, 1, 1), Call(TWO.payload, 2, 2), Call(THREE.payload, 3)]
    ann = history("ann", calls=calls, delivered=everything)
    return [ann, replace(history("bob", delivered=everything), **bob)]


def ids(*messages):
    return set(map(BroadcastId.of, messages))


def complaints(histories):
    return "; ".join(violations(histories) + omissions(histories))


def test_only_what_a_kill_caught_is_excused():
    histories = run(delivered=[ONE, THREE], excused=ids(ONE, TWO))
    assert not complaints(histories)
    assert lost_to_kills(histories) == 1


def test_a_call_that_a_kill_dropped_need_not_be_delivered():
    ann, bob = run()
    ann.calls.insert(1, Call(b"dropped", 1.5))
    assert not complaints([ann, bob])
    assert "was forged" in complaints([replace(ann, may_lose_calls=False), bob])


def test_calls_must_keep_their_order_even_if_all_nodes_agree():
    ann, bob = run()
    ann.calls.reverse()
    assert "call 2 of node ann overtook its call 1" in complaints([ann, bob])


def test_a_delivery_is_awaited_even_before_its_call_is_on_record():
    ann, bob = run()
    ann = replace(ann, calls=ann.calls[:-1], delivered=[ONE, TWO])
    assert omissions([ann, bob]) == ["node ann has not delivered broadcast 3 of node ann"]


@pytest.mark.parametrize(
    ("bob", "complaint"),
    [
        ({"delivered": [ONE, THREE], "excused": ids(ONE)}, "bob has not delivered broadcast 2"),
        ({"delivered": [ONE, TWO]}, "bob has not delivered broadcast 3"),
        ({"calls": [Call(b"lost", 1, 1)]}, "node ann has not delivered call 1 of node bob"),
        ({"delivered": [ONE, TWO, TWO, THREE]}, "broadcast 2 of node ann after number 2"),
        ({"delivered": [TWO, ONE, THREE]}, "broadcast 1 of node ann after number 2"),
        ({"delivered": [ONE, TWO, replace(THREE, seq=4)]}, "call 3 of node ann has 2 seqs"),
        ({"delivered": [ONE, replace(THREE, seq=2)]}, "different bytes as broadcast 2"),
        ({"delivered": [replace(ONE, payload=b"other"), TWO, THREE]}, "was forged"),
        ({"gaps": 1}, "told of a gap"),
        ({"accused": {"ann"}}, "honest node ann was said to misbehave"),
    ],
)
def test_a_bad_run_fails(bob, complaint):
    assert complaint in complaints(run(**bob))
