"""The coin and a joiner's seat under attack. `make soak` draws much larger samples."""

import random

import numpy
import pytest

from now.cluster.consensus import Consensus
from now.cluster.log import Log
from now.runtime.wire import digest
from now.sim import uniformity
from now.sim.checks import Violation
from now.sim.uniformity import Sample
from now.sim.world import World

SEED = 1


def test_the_coin_is_fair():
    print(f"seed {SEED}")
    sample = uniformity.coins(SEED, 160)
    sample.check()
    # A liar that could choose between two outcomes would win three times in four.
    assert sample.power([3 / 8, 3 / 8, 1 / 8, 1 / 8]) > 0.99


def test_a_coin_that_the_last_to_reveal_can_veto_is_caught(monkeypatch):
    """Plain commit-and-reveal: all must reveal, and after a time-out the rest decide alone."""
    on_reveal = Log._on_reveal

    def wait_for_all(log, sender, toss, reveal):
        def give_up():
            if log._opening and log._opening.toss is toss and not log.stopped:
                coin = toss.outcome()
                toss.outcome = lambda: coin and digest(coin)
                on_reveal(log, sender, toss, reveal._replace(shares=()))

        if not hasattr(toss, "revealed"):
            toss.revealed = set()
            log._ctx.after(200, give_up)
        if all(toss.add(*share) for share in reveal.shares):
            toss.revealed |= {member for _, member, _ in reveal.shares}
        if len(toss.revealed) == log.roster.size:
            on_reveal(log, sender, toss, reveal)

    monkeypatch.setattr(Log, "_on_reveal", wait_for_all)
    monkeypatch.setattr(Consensus, "linear", False)  # So that all see who has revealed.
    monkeypatch.setattr(uniformity, "_COIN_LIARS", ("withhold",))  # The one that uses a veto.
    print(f"seed {SEED}")
    with pytest.raises(Violation, match="the coin is biased"):
        uniformity.coins(SEED, 200).check()


@pytest.mark.soak
def test_a_seat_is_drawn_in_proportion_to_size():
    print(f"seed {SEED}")
    sample = uniformity.seats(SEED, 70)
    sample.check()
    assert sample.power([0.1, 0.1, 0.8]) > 0.9


@pytest.mark.parametrize("exchange", ["grouped", pytest.param("paper", marks=pytest.mark.soak)])
def test_an_exchange_draws_every_seat_alike(exchange):
    print(f"seed {SEED + 1}")
    sample = uniformity.swaps(SEED + 1, 24, exchange)
    sample.check()
    assert sample.power([0.2, 0.2, 0.25, 0.35]) > 0.5


def test_a_partner_that_offers_its_faulty_members_first_is_caught(monkeypatch):
    def liars_first(state):
        return [max(state.free(), key=lambda member: int(member.address[1:-2]))]

    monkeypatch.setattr("now.machine.exchange._candidates", liars_first)
    print(f"seed {SEED}")
    with pytest.raises(Violation, match="the swap is biased"):
        uniformity.swaps(SEED, 8).check()


def test_a_stalled_swap_is_a_violation_only_within_the_assumption(monkeypatch):
    arrange, run_until = World.arrange, World.run_until

    def stall(world, done, *args, **kwargs):
        return done.__name__ != "has_ended" and run_until(world, done, *args, **kwargs)

    def one_liar_too_many(world, kinds):
        kinds[-1][2] = "steer"
        return arrange(world, kinds)

    monkeypatch.setattr(World, "run_until", stall)
    print(f"seed {SEED}")
    with pytest.raises(Violation, match="kept a walk from ending"):
        uniformity._leave(random.Random(SEED), "steer", "paper")
    monkeypatch.setattr(World, "arrange", one_liar_too_many)
    assert uniformity._leave(random.Random(SEED), "steer", "paper") is None


def test_a_joiner_that_stays_where_it_asked_is_caught(monkeypatch):
    monkeypatch.setattr("over.race", lambda *_: None)
    print(f"seed {SEED}")
    with pytest.raises(Violation, match="the seat is biased"):
        uniformity.seats(SEED, 10).check()


@pytest.mark.parametrize(
    ("counts", "shares", "p_value"),
    [
        ([60, 40], [0.5, 0.5], 0.045500),
        ([30, 20, 50], [0.25, 0.25, 0.5], 0.367879),
        ([35, 15, 30, 20], [0.25] * 4, 0.018566),
        ([25] * 4, [0.25] * 4, 1),
    ],
)
def test_p_values(counts, shares, p_value):
    assert Sample("", counts, shares).p_value == pytest.approx(p_value, abs=1e-6)


def test_power_is_the_rate_at_which_skewed_samples_are_rejected():
    draws = numpy.random.default_rng(SEED).multinomial(400, skewed := [0.3, 0.3, 0.2, 0.2], 4000)
    samples = [Sample("", list(counts), [0.25] * 4) for counts in draws]
    rejected = sum(sample.p_value < uniformity.LEVEL for sample in samples) / len(samples)
    assert samples[0].power(skewed) == pytest.approx(rejected, abs=0.03)
    assert samples[0].power([0.25] * 4) == pytest.approx(uniformity.LEVEL, rel=0.01)
