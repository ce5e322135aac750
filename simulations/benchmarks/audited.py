"""What the training benchmarks share: Fashion-MNIST, two ways to train on it, and their figures."""

import os
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from fedrobust import lab

OUT = Path("build/training")
DATA = os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist")
FRESH_SEEDS = [1, 2, 3]  # as an audit on seed 0 chooses them

MLP = {"data": {"name": DATA, "shrink": 2}, "task": {"name": "mlp", "hidden": 16}}
CNN = {
    "data": DATA,
    "task": {
        "name": "torch",
        "module": "simulations/benchmarks/cnn.py:strided_cnn",
        "images": True,
    },
}
MOMENTUM = {"rounds": 200, "momentum": 0.9, "batch_size": 25, "evaluate_every": 1000}
FIFTH = MLP | MOMENTUM | {"clients": 25, "byzantine": 5}
FEDAVG = {
    "clients": 125,
    "byzantine": 25,
    "clients_per_round": 20,
    "sampling": "stratified",
    "counts": "shards",
    "local_steps": 5,
    "rounds": 150,
    "momentum": 0.0,
    "batch_size": 20,
    "evaluate_every": 1000,
}
ALIGNED = {"align_labels": True, "align_noise": 0.0}  # The labels are right.
SHORT_FEDAVG = FEDAVG | {"local_steps": 3, "rounds": 80, "batch_size": 32}
# These join every replay.
USUAL_ATTACKS = [
    {"name": "ascent", "distance": 0.8},
    {"name": "ipm", "distance": 1.0, "spread": 1.2},
    "fang_krum",
]


def skew(alpha: float) -> dict[str, Any]:
    return {"partition": {"name": "dirichlet", "alpha": alpha}}


def folder_of(*names: str) -> Path:
    return OUT.joinpath(*("".join(filter(str.isalnum, name)) for name in names))


def run(scenario: dict[str, Any]) -> list[lab.Outcome]:
    outcomes = lab.run(scenario, out=OUT / "other")
    for outcome in outcomes:
        if outcome.failure:
            raise SystemExit(outcome.failure)
    return outcomes


def accuracies(outcomes: list[lab.Outcome], **settings: Any) -> list[float]:
    """Return the final accuracies, in per cent, of the runs that have these settings."""
    chosen = [outcome for outcome in outcomes if settings.items() <= outcome.settings.items()]
    return [100 * (outcome.records[-1].accuracy or 0) for outcome in chosen]


def best_rate(scenario: dict[str, Any], rates: tuple[float, ...]) -> float:
    """Return the rate with the best worst case over the scenario's attacks, on seed 0."""
    outcomes = run(scenario | {"learning_rate": list(rates)})
    return max(rates, key=lambda rate: min(accuracies(outcomes, learning_rate=rate)))


def calm(scenario: dict[str, Any], rates: tuple[float, ...]) -> float:
    """Return the mean accuracy without attackers on the fresh seeds, at the best rate."""
    scenario = scenario | {"attack": "none"}
    tuned = {"learning_rate": best_rate(scenario, rates), "seed": FRESH_SEEDS}
    return fmean(accuracies(run(scenario | tuned)))


def worst(outcomes: list[lab.Outcome], **settings: Any) -> str:
    """Return the mean and deviation, over the seeds, of each seed's worst accuracy."""
    lowest = [min(accuracies(outcomes, seed=seed, **settings)) for seed in FRESH_SEEDS]
    return f"{fmean(lowest):.1f} ± {stdev(lowest):.1f}"


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
