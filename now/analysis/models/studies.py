"""The measurements behind `now model report`. Each returns rows that JSON can hold."""

import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import asdict
from itertools import product
from typing import Any

import numpy as np

from now.analysis import plan
from now.analysis import risk as bound
from now.analysis.models import compare, lemmas, overlay
from now.analysis.models.attack import Attack
from now.analysis.models.composition import ADVERSARIES, SHUFFLES
from now.runtime.settings import EXCHANGES

Row = dict[str, Any]

_FEW_RUNS, _RUNS = 5, 25
_CAPTURES = 200
_RULES = "exchange", "grouped"


def sizes(seed: int, quick: bool) -> Iterator[Row]:
    """What `now plan` says of each size."""
    for exchange, nodes, size in product(
        EXCHANGES, (1_000, 10**6), range(8, 129, 40 if quick else 4)
    ):
        yield {"nodes": nodes, **asdict(plan.plan(nodes, 0, cluster_size=size, exchange=exchange))}


def shuffles(seed: int, quick: bool) -> Iterator[Row]:
    """The join-leave attack against each shuffle, also with captures counted only at rest."""
    networks = (256, 16, 0.02), (1_024, 32, 0.02), (1_024, 32, 0.08), (8_192, 64, 0.12)
    for (nodes, size, share), shuffle in product(networks, SHUFFLES):
        attack = Attack(nodes, size, share, shuffle)
        row = _survival(attack, seed, quick)
        row["median_at_rest"] = row["rounds"]
        if row["median"] < row["rounds"]:
            rng = np.random.default_rng(seed)
            row["median_at_rest"] = statistics.median(
                attack.survival_at_rest(row["rounds"], rng) for _ in row["survived"]
            )
        yield row


def adversaries(seed: int, quick: bool) -> Iterator[Row]:
    """Every adversary, one operation at a time and with as many as may share an exchange."""
    networks = (256, 16, 0.025), (1_024, 32, 0.07), (8_192, 64, 0.11)
    for (nodes, size, share), adversary, shuffle in product(networks, ADVERSARIES, _RULES):
        for burst in 1, size // 4:
            yield _captures(Attack(nodes, size, share, shuffle, adversary, burst), seed, quick)


def partners(seed: int, quick: bool) -> Iterator[Row]:
    """How many members should move, and in how many groups, against the strongest adversaries."""
    rules = ("exchange", 1.0, 1), *(("grouped", 0.5, n) for n in (1, 2, 3, 4)), ("grouped", 1.0, 4)
    for (nodes, size, share), adversary, (shuffle, moved, groups) in product(
        ((1_024, 32, 0.055), (8_192, 64, 0.095)), ("steer", "delay"), rules
    ):
        attack = Attack(nodes, size, share, shuffle, adversary, size // 4, moved, groups)
        yield _captures(attack, seed, quick)


def growth(seed: int, quick: bool) -> Iterator[Row]:
    """Theorem 3: how survival grows with the cluster size."""
    for share, shuffle in product((0.1, 0.2), ("none", *_RULES)):
        for size in (16, 64) if quick else (16, 32, 48, 64, 80, 96, 128, 192, 256, 320, 384):
            row = _survival(Attack(4_096, size, share, shuffle, "siege"), seed, quick, 10_000)
            yield row
            if row["median"] == row["rounds"]:
                break


def risk(seed: int, quick: bool) -> Iterator[Row]:
    """The captures of many runs, against the number that `now plan` expects of them at most.

    A node of the model has one seat, so the planner is told so, which gives its lowest bound.
    """
    networks = (
        (64, 8, 0.05),
        (256, 16, 0.02),
        (4_096, 16, 0.005),
        (1_024, 32, 0.06),
        (8_192, 64, 0.1),
        (4_096, 128, 0.15),
    )
    for (nodes, size, share), adversary, shuffle in product(
        networks[:2] if quick else networks, ADVERSARIES, SHUFFLES[1:]
    ):
        cascade = shuffle.endswith("cascade")
        for burst in (1,) if cascade else (1, size // 4):
            attack = Attack(nodes, size, share, shuffle, adversary, burst)
            if attack.planned:
                rounds = (5_000 if shuffle == "cascade" else 100_000) // (500 if quick else 1)
                yield against_plan(attack, rounds, seed)


def against_plan(attack: Attack, rounds: int, seed: int) -> Row:
    """Runs of `rounds` rejoins in all, and what the planner says of runs of those lengths."""
    runs = attack.until_captured(rounds, _CAPTURES, np.random.default_rng(seed))
    params, nodes, burst = attack.params, attack.nodes, attack.burst
    liars = plan.faulty_nodes(nodes, attack.faulty)
    # A run's last move, which captures, is not among the rejoins that it lasted.
    operations = [2 * (run.lasted + burst * bool(run.captured)) for run in runs]
    return {
        **asdict(attack),
        "rounds": sum(run.lasted for run in runs),
        "rosters": sum(run.rosters for run in runs),
        "captured": sum(run.captured for run in runs),
        "planned_rosters": sum(bound.rosters(params, nodes, count) for count in operations),
        "planned_rate": bound.roster_risk(params, nodes, liars, burst, seats=1),
        "captures": sum(run.captured > 0 for run in runs),
        "planned_captures": sum(
            bound.expected_captures(params, nodes, liars, count, burst, seats=1)
            for count in operations
        ),
    }


def tails(seed: int, quick: bool) -> Iterator[Row]:
    """Lemmas 1 to 3."""
    rng, trials = np.random.default_rng(seed), 200 if quick else 100_000
    for size in 20, 40, 80, 120, 160, 240, 320:
        yield {
            "cluster_size": size,
            "trials": trials,
            "after_exchange": lemmas.over_after_exchange(size, trials, rng),
            "chernoff": math.exp(-(lemmas.EPSILON**2) * lemmas.TAU * size / 3),
            "between_exchanges": lemmas.over_between_exchanges(size),
            "slow_to_recover": lemmas.slow_to_recover(size),
        }


def expansion(seed: int, quick: bool) -> Iterator[Row]:
    """Theorems 1 and 2."""
    peak = 16 if quick else 1_024
    for name, rules in overlay.RULES.items():
        for point in overlay.trace(rules(peak), peak, 0.2, seed):
            yield {"rule": name, "peak": peak, **asdict(point)}


def discovery(seed: int, quick: bool) -> Iterator[Row]:
    """Theorem 4."""
    for founders, neighbors in product((6, 8) if quick else (16, 32, 64), (2, 4)):
        yield lemmas.discover(founders, neighbors, seed)._asdict()


def protocol(seed: int, quick: bool) -> Iterator[Row]:
    """The composition model against the simulator."""
    runs = [
        *((Attack(24, 4, 0.25, shuffle), 150) for shuffle in _RULES),
        *((Attack(40, 8, 0.2, shuffle, "siege"), 40) for shuffle in _RULES),
    ]
    for attack, rounds in [(Attack(8, 4, 0.25, "grouped"), 1)] if quick else runs:
        found = compare.compare(attack, rounds, seed)
        yield {**asdict(attack), "rounds": rounds, "ok": found.ok, **asdict(found)}


def _survival(attack: Attack, seed: int, quick: bool, rounds: int = 100_000) -> Row:
    """Long runs are expensive, so more are made only if most of the first end in capture."""
    rounds = 20 if quick else rounds
    survived = attack.survival(rounds, _FEW_RUNS, seed)
    if statistics.median(survived) < rounds and not quick:
        survived = attack.survival(rounds, _RUNS, seed)
    median = statistics.median(survived)
    return {**asdict(attack), "rounds": rounds, "survived": survived, "median": median}


def _captures(attack: Attack, seed: int, quick: bool) -> Row:
    """The mean is of rejoins for each capture, so runs that were cut short count too."""
    rounds = 20 if quick else 300_000
    runs = attack.until_captured(rounds, 2 if quick else _CAPTURES, np.random.default_rng(seed))
    survived, captures = [run.lasted for run in runs], sum(run.captured > 0 for run in runs)
    return {
        **asdict(attack),
        "rounds": rounds,
        "survived": survived,
        "median": statistics.median(survived),
        "captures": captures,
        "mean": sum(survived) / max(1, captures),
    }


STUDIES: dict[str, Callable[[int, bool], Iterator[Row]]] = {
    study.__name__: study
    for study in (
        *(sizes, shuffles, adversaries, partners, growth, risk),
        *(tails, expansion, discovery, protocol),
    )
}
