"""The checks behind `settle` and the demo pass a good run, and fail each kind of bad one."""

import math
from dataclasses import replace

import pytest

from now import Message, Status
from now.runtime.settings import Params
from now.testnet.audit import Call, History, omissions, violations
from now.testnet.settled import unsettled

ONE, TWO, THREE = (Message("ann", "", seq, b"%d" % seq) for seq in (1, 2, 3))
LIE = Message("liar", "", 1, b"not what it was asked to send")


def run(**changes):
    """Ann sends at times 10, 20 and 30, and the liar at 40. `changes` apply to Bob."""
    everything = [ONE, TWO, THREE, LIE]
    calls = [
        Call(message.payload, 10 * message.seq, 10 * message.seq + 1) for message in everything[:3]
    ]
    return [
        History("ann", joined=0, calls=calls, delivered=everything),
        replace(History("bob", joined=0, delivered=everything), **changes),
        History("liar", honest=False, joined=0, calls=[Call(b"asked", 40)], delivered=[TWO, TWO]),
    ]


@pytest.mark.parametrize(
    "bob",
    [
        {},
        {"joined": 20.5, "delivered": [THREE, LIE]},
        {"joined": 20.5, "delivered": [TWO, THREE, LIE]},
        {"until": 20.5, "delivered": [ONE]},
        {"joined": math.inf, "delivered": []},
        {"accused": {"liar"}},
    ],
)
def test_a_good_run_passes(bob):
    assert violations(run(**bob)) + omissions(run(**bob)) == []


@pytest.mark.parametrize(
    ("bob", "complaint"),
    [
        ({"delivered": [ONE, ONE, TWO, THREE, LIE]}, "broadcast 1 of node ann after number 1"),
        ({"delivered": [TWO, ONE, THREE, LIE]}, "broadcast 1 of node ann after number 2"),
        ({"delivered": [ONE, THREE], "until": 0}, "broadcast 3 of node ann after number 1"),
        ({"delivered": [TWO, THREE, LIE]}, "has not delivered broadcast 1 of node ann"),
        ({"delivered": [ONE], "until": 22}, "has not delivered broadcast 2 of node ann"),
        ({"delivered": [ONE, TWO, THREE]}, "has not delivered broadcast 1 of node liar"),
        ({"delivered": [replace(LIE, payload=b"other")]}, "different bytes as broadcast 1"),
        ({"delivered": [replace(ONE, payload=b"other")]}, "broadcast 1 of node ann was forged"),
        ({"delivered": [replace(ONE, seq=4)]}, "broadcast 4 of node ann was forged"),
        ({"delivered": [replace(ONE, sender="eve")]}, "broadcast 1 of node eve was forged"),
        ({"gaps": 1}, "told of a gap"),
        ({"accused": {"ann"}}, "honest node ann was said to misbehave"),
    ],
)
def test_a_bad_run_fails(bob, complaint):
    assert complaint in "; ".join(violations(run(**bob)) + omissions(run(**bob)))


def cluster(name, members, neighbors):
    """Each letter is a node or a cluster. The node `z` is faulty, and gives no status."""
    return [
        Status(node, "member", "", name, 1, tuple(members), tuple(neighbors), 0, None, False)
        for node in members
        if node != "z"
    ]


LEFT, RIGHT = cluster("L", "abc", "R"), cluster("R", "def", "L")


@pytest.mark.parametrize(
    "statuses", [LEFT + RIGHT, LEFT + cluster("R", "dez", "L"), cluster("L", "a", "")]
)
def test_a_settled_network_passes(statuses):
    assert unsettled(statuses, ["z"], Params(4)) == []


@pytest.mark.parametrize(
    ("right", "complaint"),
    [
        ([replace(RIGHT[0], state="stalled"), *RIGHT[1:]], "node d is stalled"),
        ([replace(RIGHT[0], busy=True), *RIGHT[1:]], "cluster R has membership work"),
        ([replace(RIGHT[0], epoch=0), *RIGHT[1:]], "disagree about cluster R"),
        ([*RIGHT, replace(RIGHT[0], id="g")], "node g is not in the roster"),
        (RIGHT[1:], "still seats node d, which is gone"),
        (cluster("R", "defa", "L")[:3], "node a has 2 seats"),
        (cluster("R", "de", "L"), "has 2 members, not 3 to 6"),
        (cluster("R", "defghij", "L"), "has 7 members, not 3 to 6"),
        (cluster("R", "def", ""), "the link from cluster L to R is not mutual"),
        (cluster("R", "def", "LX"), "the link from cluster R to X is not mutual"),
    ],
)
def test_an_unsettled_network_says_why(right, complaint):
    assert complaint in "; ".join(unsettled(LEFT + right, ["z"], Params(4)))
