"""How often a faulty site is named in time, and how often a clean job gets a false alert.

Usage: python -m simulations.benchmarks.alerts [JOBS]. Each cohort has that many jobs of each kind.
"""

import sys
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

import fedrobust as fr
from simulations.benchmarks.agreement.parts import fashion_mnist
from simulations.benchmarks.audited import print_row
from simulations.benchmarks.cohorts import Array

SITES = 10
ROUNDS = 200
IN_TIME = 10  # rounds
LATE_START = 50
BATCH_SIZE = 50
RATE = 0.1
GROSS = "flipped bit", "times 100"
MILD = "reversed", "shifted labels", "random labels"


class Cohort(NamedTuple):
    ratio: float  # of the largest site's rows to the smallest one's
    alpha: float  # the Dirichlet parameter of each site's classes
    is_gradient: bool = False  # One batch's gradient, as in DDP. Otherwise, an epoch's change.


COHORTS = {
    "equal, IID": Cohort(1, 1e3),
    "one batch each, IID": Cohort(1, 1e3, is_gradient=True),
    "unequal, IID": Cohort(12, 1e3),
    "unequal, Dirichlet 1": Cohort(12, 1),
    "unequal, Dirichlet 0.3": Cohort(12, 0.3),
}


@cache
def _data() -> tuple[Array, Array]:
    (pixels, labels), _ = fashion_mnist()
    small = pixels.reshape(-1, 7, 4, 7, 4).mean(axis=(2, 4)).reshape(-1, 49)
    return np.c_[(small - small.mean(axis=0)) * 3, np.ones(len(small))], labels


def _sites(cohort: Cohort, rng: np.random.Generator) -> list[tuple[Array, Array]]:
    features, labels = _data()
    sizes = np.geomspace(1, cohort.ratio, SITES)
    sites = []
    for size in np.rint(rng.permutation(sizes) / sizes.mean() * 6).astype(int):
        chances = rng.dirichlet([cohort.alpha] * 10)[labels]
        rows = rng.choice(len(labels), size * BATCH_SIZE, p=chances / chances.sum())
        sites.append((features[rows], labels[rows]))
    return sites


def _change(
    model: Array, features: Array, labels: Array, cohort: Cohort, rng: np.random.Generator
) -> Array:
    batches = rng.permutation(len(labels)).reshape(-1, BATCH_SIZE)
    own = model.copy()
    for batch in batches[:1] if cohort.is_gradient else batches:
        errors = np.exp(features[batch] @ own)
        errors /= errors.sum(axis=1, keepdims=True)
        errors[np.arange(BATCH_SIZE), labels[batch]] -= 1
        own -= RATE / BATCH_SIZE * features[batch].T @ errors
    return np.asarray(own - model, "f4")


def job(cohort: Cohort, seed: int, fault: str = "", start: int = 0) -> Iterator[fr.RoundResult]:
    """Train a linear model, and yield each round's result. Site 0 has any fault from `start` on."""
    rng = np.random.default_rng(seed)
    sites = _sites(cohort, rng)
    right = sites[0][1]
    wrong = {"shifted labels": (right + 1) % 10, "random labels": rng.integers(10, size=len(right))}
    model = np.zeros((50, 10))
    aggregator = fr.Aggregator(model.astype("f4"), byzantine=2, seed=seed)
    for round in range(ROUNDS):
        for site, (features, labels) in enumerate(sites):
            own = fault if site == 0 and round >= start else ""
            change = _change(model, features, wrong.get(own, labels), cohort, rng)
            change *= {"reversed": -1, "times 100": 100}.get(own, 1)
            if own == "flipped bit":
                change.view("i4")[rng.integers(50), 0] ^= 1 << 30
            aggregator.submit(site, change, count=len(labels))
        result = aggregator.close_round()
        model += result.value
        yield result


def is_named(cohort: Cohort, seed: int, fault: str, start: int) -> bool:
    last = start if fault in GROSS else start + IN_TIME - 1
    for result in job(cohort, seed, fault, start):
        is_told = 0 in result.suspects or result.verdicts[0].reason is not None
        if result.round == last or (is_told and result.round >= start):
            return is_told
    raise AssertionError("the job ended before the fault")


def main(jobs: int) -> None:
    print_row("sites", "false alerts", "gross", *(f"{fault}, early / late" for fault in MILD))
    seeds = range(1000, 1000 + jobs)  # The thresholds were chosen on lower ones.
    for name, cohort in COHORTS.items():

        def rate(faults: tuple[str, ...], start: int, cohort: Cohort = cohort) -> str:
            found = [is_named(cohort, seed, fault, start) for seed in seeds for fault in faults]
            return f"{np.mean(found):.0%}"

        false = sum(any(result.suspects for result in job(cohort, seed)) for seed in seeds)
        mild = (f"{rate((fault,), 0)} / {rate((fault,), LATE_START)}" for fault in MILD)
        print_row(name, f"{false} of {jobs}", rate(GROSS, 5), *mild)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 40)
