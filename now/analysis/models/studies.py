"""The measurements behind `now model report`. Each returns rows that JSON can hold."""

import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import asdict
from itertools import product
from typing import Any

import numpy as np

from now.analysis import plan
from now.analysis.models import compare, lemmas, overlay
from now.analysis.models.attack import Attack
from now.analysis.models.composition import ADVERSARIES, SHUFFLES

Row = dict[str, Any]

_FEW_RUNS, _RUNS = 5, 25


def sizes(seed: int, quick: bool) -> Iterator[Row]:
    """What `now plan` says of each size."""
    for nodes, size in product((1_000, 10**6), range(8, 129, 40 if quick else 4)):
        yield {"nodes": nodes, **asdict(plan.plan(nodes, 0, cluster_size=size))}


def shuffles(seed: int, quick: bool) -> Iterator[Row]:
    """The join-leave attack against each shuffle, also with captures counted only at rest."""
    networks = (1_024, 32, 0.02), (1_024, 32, 0.08), (8_192, 64, 0.08), (8_192, 64, 0.12)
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
    networks = (256, 16, 0.02), (1_024, 32, 0.08), (8_192, 64, 0.12)
    for (nodes, size, share), adversary, shuffle in product(networks, ADVERSARIES, SHUFFLES[1:]):
        for burst in 1, size // 4:
            attack = Attack(nodes, size, share, shuffle, adversary, burst)
            yield _survival(attack, seed, quick, 30_000)


def growth(seed: int, quick: bool) -> Iterator[Row]:
    """Theorem 3: how survival grows with the cluster size."""
    for share, shuffle in product((0.1, 0.2), SHUFFLES):
        for size in (16, 64) if quick else (16, 32, 48, 64, 80, 96, 128, 192, 256, 320, 384):
            row = _survival(Attack(4_096, size, share, shuffle, "siege"), seed, quick, 10_000)
            yield row
            if row["median"] == row["rounds"]:
                break


def risk(seed: int, quick: bool) -> Iterator[Row]:
    """The captured rosters of long runs, against the number that `now plan` expects at most.

    A node of the model has one seat, so the planner is told so, which gives its lowest bound.
    """
    networks = (
        (64, 8, 0.05),
        (256, 16, 0.02),
        (4_096, 16, 0.005),
        (1_024, 32, 0.06),
        (8_192, 64, 0.1),
    )
    rng = np.random.default_rng(seed)
    for (nodes, cluster_size, share), adversary in product(networks, ADVERSARIES):
        for shuffle, burst in ("exchange", 1), ("exchange", cluster_size // 4), ("cascade", 1):
            attack = Attack(nodes, cluster_size, share, shuffle, adversary, burst)
            rounds = (100_000 if shuffle == "exchange" else 5_000) // (500 if quick else 1)
            seen = attack.count_rosters(rounds, rng)
            size, faulty = np.indices(seen.shape)
            liars = plan.faulty_nodes(attack.nodes, attack.faulty)
            yield {
                **asdict(attack),
                "rounds": rounds,
                "rosters": int(seen.sum()),
                "captured": int(seen[3 * faulty >= size].sum()),
                "planned_rosters": plan.rosters(attack.params, attack.nodes, 2 * rounds),
                "planned_rate": plan.roster_risk(
                    attack.params, attack.nodes, liars, burst, seats=1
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
    runs = (Attack(24, 4, 0.25), 150), (Attack(40, 8, 0.2, adversary="siege"), 40)
    for attack, rounds in [(Attack(8, 4, 0.25), 1)] if quick else runs:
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


STUDIES: dict[str, Callable[[int, bool], Iterator[Row]]] = {
    study.__name__: study
    for study in (sizes, shuffles, adversaries, growth, risk, tails, expansion, discovery, protocol)
}
