"""What each part of the default rule gains: the same measures, with that part left out.

Usage: python -m simulations.benchmarks.ablation. It resumes from build/training.
"""

import time
from statistics import fmean

import numpy as np

import fedrobust as fr
from fedrobust import lab
from fedrobust.distributed import ray_session
from fedrobust.rules import Balance, DropNovel, EvenLengths, History, LimitShift, Rule, Spectral
from simulations.benchmarks import audited, bound_search
from simulations.benchmarks.audited import (
    ALIGNED,
    FIFTH,
    FRESH_SEEDS,
    USUAL_ATTACKS,
    print_row,
    skew,
)

STEPS = LimitShift(), EvenLengths(), Balance(), DropNovel(), History()
RULES: dict[str, Rule] = {
    "nothing": fr.rules.chain(*STEPS, Spectral()),
    **{
        type(step).__name__: fr.rules.chain(*(own for own in STEPS if own != step), Spectral())
        for step in reversed(STEPS)
    },
    "all five": Spectral(),
}
RUNS = 24
COHORTS = 200
CELL = FIFTH | skew(0.1) | {"learning_rate": 0.6}


def accuracy(name: str, *, is_aligned: bool) -> str:
    if name in ("Balance", "EvenLengths"):  # This model is one leaf, and its clients count alike.
        return "the same"
    scenario = CELL | {"rule": RULES[name], "attack": USUAL_ATTACKS}
    scenario |= ALIGNED if is_aligned else {}
    out = audited.folder_of("ablation", f"{name} {is_aligned}")
    return audited.worst(lab.audit(scenario, out=out, runs=RUNS).outcomes)


def far_backdoor(rule: Rule) -> float:
    attack = {"name": "backdoor", "trigger": "patch", "distance": 4.0}
    scenario = CELL | {"rule": rule, "attack": attack, "learning_rate": 0.3, "seed": FRESH_SEEDS}
    return fmean(100 * (own.records[-1].backdoor or 0) for own in audited.run(scenario))


def worst_round(rule: Rule) -> float:
    cohorts = (bound_search.Cohort.drawn(seed) for seed in range(10_000, 10_000 + COHORTS))
    return max(
        bound_search.worst_error(cohort, bound_search.with_history(cohort, rule=rule))
        for cohort in cohorts
    )


def unequal_rounds(rule: Rule) -> tuple[float, float]:
    """Return what the largest of 25 honest sites keeps, and a round's milliseconds."""
    rng = np.random.default_rng(0)
    counts = np.geomspace(100, 2400, 25)
    aggregator = fr.Aggregator([np.zeros(3000), np.zeros(300)], byzantine=5, rule=rule)
    kept = []
    times = []
    for _ in range(200):
        for site, count in enumerate(counts):
            update = [count * rng.normal(1, 0.5, 3000), count * rng.normal(9, 5, 300)]
            aggregator.submit(site, update, count=count)
        start = time.perf_counter()
        kept.append(aggregator.close_round().verdicts[24].kept)
        times.append(time.perf_counter() - start)
    return fmean(kept), 1000 * float(np.median(times))


def main() -> None:
    print_row("left out", "aligned", "plain", "backdoor", "worst round", "largest site", "ms")
    for name, rule in RULES.items():
        kept, milliseconds = unequal_rounds(rule)
        print_row(
            name,
            accuracy(name, is_aligned=True),
            accuracy(name, is_aligned=False),
            f"{far_backdoor(rule):.0f}",
            f"{worst_round(rule):.2f}",
            f"{kept:.2f}",
            f"{milliseconds:.1f}",
        )


if __name__ == "__main__":
    with ray_session():
        main()
