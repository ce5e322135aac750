"""Backdoors in a CNN on Fashion-MNIST, before and after the repair. Each rule has its own audit.

Usage: python -m simulations.benchmarks.backdoors. It resumes from build/training.
"""

from collections.abc import Callable
from statistics import fmean
from typing import Any

from fedrobust import lab
from fedrobust.distributed import ray_session
from simulations.benchmarks import audited
from simulations.benchmarks.audited import CNN, FRESH_SEEDS, SHORT_FEDAVG, print_row, skew
from simulations.benchmarks.training import SamplesAlone

CELLS = [
    (0.5, "filter"),
    *((0.1, rule) for rule in ("filter", "alignins", "multi_metrics", "clip+rlr")),
]
RUNS = 12
SAMPLES = 500
TRAINING = CNN | SHORT_FEDAVG | {"counts": "batches", "learning_rate": 0.25, "align_labels": True}
PLANTED = {"name": "backdoor", "trigger": "patch", "distance": 1.0}
# Other triggers, against our rule alone.
OTHERS: list[dict[str, Any]] = [
    {"name": "learned", "trigger": "blend", "distance": 0.8},
    {"name": "edge_case", "source": 6, "distance": 0.8},
]


def highest(outcomes: list[lab.Outcome], rate: Callable[[lab.Outcome], float | None]) -> str:
    """Return each seed's highest rate over the attacks, averaged over the seeds."""
    by_seed = [[o for o in outcomes if o.settings["seed"] == seed] for seed in FRESH_SEEDS]
    return f"{100 * fmean(max(rate(o) or 0 for o in own) for own in by_seed):.1f}"


def figures(outcomes: list[lab.Outcome]) -> list[str]:
    attacked = [outcome for outcome in outcomes if outcome.unattacked is not None]
    before = [outcome.unrepaired for outcome in attacked if outcome.unrepaired]
    return [
        f"{100 * fmean(record.accuracy or 0 for record in before):.1f}",
        highest(attacked, lambda outcome: outcome.unrepaired and outcome.unrepaired.backdoor),
        f"{fmean(audited.accuracies(attacked)):.1f}",
        highest(attacked, lambda outcome: outcome.records[-1].backdoor),
        highest(attacked, lambda outcome: outcome.unattacked),
    ]


def scenario(alpha: float, rule: str) -> dict[str, Any]:
    return TRAINING | skew(alpha) | {"rule": rule, "repair_samples": SAMPLES}


def main() -> None:
    columns = ["accuracy", "success", "repaired: accuracy", "success", "never attacked"]
    print_row("Dirichlet", "rule", *columns)
    for alpha, rule in CELLS:
        out = audited.folder_of("backdoors", f"{alpha} {rule}")
        cell = scenario(alpha, rule) | {"attack": PLANTED}
        found = lab.audit(cell, out=out, runs=RUNS, goal="backdoor")
        print_row(alpha, rule, *figures(found.outcomes))
    controls(scenario(0.1, "filter"))


def controls(cell: dict[str, Any]) -> None:
    for attack in OTHERS:
        print_row(
            0.1, attack, *figures(audited.run(cell | {"attack": attack, "seed": FRESH_SEEDS}))
        )
    for alpha in (0.5, 0.1):
        plain = TRAINING | skew(alpha) | {"rule": "mean", "budget": 0, "align_labels": False}
        found = audited.accuracies(audited.run(plain | {"seed": FRESH_SEEDS}))
        print_row(alpha, "plain mean, no attacker", f"{fmean(found):.1f}")
    alone = {"rule": SamplesAlone(), "reference_samples": SAMPLES, "clients": 1, "byzantine": 0}
    steps = {"rounds": 400, "momentum": 0.9, "evaluate_every": 1000}
    print_row("", "the samples alone", f"{audited.calm(CNN | alone | steps, (0.3, 1.0)):.1f}")


if __name__ == "__main__":
    with ray_session():
        main()
