"""Worst-case final accuracy on Fashion-MNIST, beside the best classical pipelines.

Usage: python -m simulations.training [IDX_FOLDER]. It resumes from build/training.

Our filter faces every attack in every cell. To save time, the classical pipelines face only
four fixed ones, and a fifth in the closest cell. That can only flatter them.
"""

import sys
from collections import defaultdict
from statistics import fmean, stdev
from typing import Any

from fedrobust import lab

TRAINING = {
    "data": sys.argv[1] if sys.argv[1:] else "/usr/share/datasets/fashion-mnist",
    "task": {"name": "mlp", "hidden": 32},
    "clients": 30,
    "rounds": 200,
    "evaluate_every": 50,
    "learning_rate": 0.1,
    "momentum": 0.9,
    "seed": [0, 1, 2],
}
GRID = {"byzantine": [3, 6, 10], "partition": [{"name": "dirichlet", "alpha": [0.1, 0.3]}, "iid"]}
HEADLINE = {"byzantine": 6, "partition": {"name": "dirichlet", "alpha": 0.1}}
CLASSICAL = ["arc+nnm+trimmed_mean", "arc+nnm+geometric_median", "caf", "centered_clipping"]
FIXED: list[Any] = [
    {"name": "ipm", "strength": [1, 4]},
    {"name": "alie", "strength": 0.8, "noise": 1},
    {"name": "alie", "strength": 1.5},
]
NOISY_IPM = {"name": "ipm", "strength": 2, "noise": 1}
EVERY = [
    "none",
    *FIXED,
    NOISY_IPM,
    "min_max",
    {"name": "ipm", "search": True},
    {"name": "alie", "search": True, "noise": 0.5},
]
SWEEPS: dict[str, dict[str, Any]] = {
    "ours": GRID | {"rule": "filter", "attack": EVERY},
    "honest-only": GRID | {"rule": "mean", "attack": "none"},
    "classical": GRID | {"rule": CLASSICAL, "attack": FIXED},
    "closest cell": HEADLINE | {"byzantine": 3, "rule": CLASSICAL, "attack": NOISY_IPM},
    "no history": HEADLINE | {"rule": {"name": "filter", "history": False}, "attack": FIXED},
}


def main() -> None:
    outcomes = []
    for name, sweep in SWEEPS.items():
        print(f"Running {name}", file=sys.stderr)
        outcomes += lab.run(TRAINING | sweep, out="build/training")
    tabulate(outcomes)


def tabulate(outcomes: list[lab.Outcome]) -> None:
    # By cell and rule, then seed, then attack.
    finals: Any = defaultdict(lambda: defaultdict(lambda: defaultdict(dict)))
    for outcome in outcomes:
        if outcome.failure:
            raise SystemExit(outcome.failure)
        rule, attack, seed = (outcome.settings[key] for key in ("rule", "attack", "seed"))
        cell = outcome.attackers, outcome.settings["partition"]
        finals[cell][rule][seed][attack] = 100 * (outcome.records[-1].accuracy or 0)

    print(
        "| Byzantine | partition | honest-only mean | ours, no attack | ours |",
        *(f"{r} |" for r in CLASSICAL),
    )
    for (attackers, partition), rules in finals.items():
        calm = [fmean(run["none"] for run in rules[rule].values()) for rule in ("mean", "filter")]
        figures = [f"{value:.1f}" for value in calm] + [
            worst(rules[r]) for r in ("filter", *CLASSICAL)
        ]
        print(f"| {attackers / 30:.0%} | {partition} | {' | '.join(figures)} |")
    print(
        "Headline cell without history:",
        worst(finals[6, "dirichlet(alpha=0.1)"]["filter(history=false)"]),
    )


def worst(by_seed: dict[int, dict[str, float]]) -> str:
    lowest = [min(attacks.values()) for attacks in by_seed.values()]
    return f"{fmean(lowest):.1f} ± {stdev(lowest):.1f}"


if __name__ == "__main__":
    main()
