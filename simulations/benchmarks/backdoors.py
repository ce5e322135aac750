"""Backdoors in a CNN on Fashion-MNIST, before and after the repair.

Usage: python -m simulations.benchmarks.backdoors. It resumes from build/training.
"""

from collections.abc import Callable
from statistics import fmean
from typing import Any

from fedrobust import lab
from fedrobust.distributed import ray_session
from simulations.benchmarks import audited
from simulations.benchmarks.audited import ALIGNED, CNN, FRESH_SEEDS, SHORT_FEDAVG, print_row, skew
from simulations.benchmarks.harder import SamplesAlone

RUNS = 24
SAMPLES = 500
TRAINING = CNN | SHORT_FEDAVG | ALIGNED | {"counts": "batches", "learning_rate": 0.25}
PLANTED = {"name": "backdoor", "trigger": "patch", "distance": 1.0}
TRIGGERS = "blend", "overlay", "brightness", "contrast", "blur", "shift", "warp", "stripes"
# Single attacks, against our rule alone.
OTHERS: list[dict[str, Any]] = [
    *(PLANTED | {"trigger": name} for name in TRIGGERS),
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


def main() -> None:
    print_row("rule", "accuracy", "success", "repaired: accuracy", "success", "never attacked")
    cell = TRAINING | skew(0.1) | {"repair_samples": SAMPLES}
    any_trigger = cell | {"attack": {"name": "backdoor", "distance": 1.0}}
    out = audited.folder_of("backdoors", "any trigger")
    found = lab.audit(any_trigger, out=out, runs=RUNS, goal="backdoor")
    print_row("filter, any trigger", *figures(found.outcomes))
    controls(cell)


def controls(cell: dict[str, Any]) -> None:
    for attack in OTHERS:
        print_row(attack, *figures(audited.run(cell | {"attack": attack, "seed": FRESH_SEEDS})))
    plain = TRAINING | skew(0.1) | {"rule": "mean", "budget": 0, "align_labels": False}
    found = audited.accuracies(audited.run(plain | {"seed": FRESH_SEEDS}))
    print_row("plain mean, no attacker", f"{fmean(found):.1f}")
    alone = {"rule": SamplesAlone(), "reference_samples": SAMPLES, "clients": 1, "byzantine": 0}
    steps = {"rounds": 400, "momentum": 0.9, "evaluate_every": 1000}
    print_row("the samples alone", f"{audited.calm(CNN | alone | steps, (0.3, 1.0)):.1f}")


if __name__ == "__main__":
    with ray_session():
        main()
