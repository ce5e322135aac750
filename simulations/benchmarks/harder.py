"""Audits on Fashion-MNIST, in settings that the leaderboard leaves out.

Usage: python -m simulations.benchmarks.harder [CELL ...]. It resumes from build/training.
"""

import sys
from statistics import fmean
from typing import Any, NamedTuple

from fedrobust import lab
from fedrobust.distributed import ray_session
from fedrobust.rules import Decision, Round, Rule
from simulations.benchmarks import audited
from simulations.benchmarks.audited import (
    ALIGNED,
    CNN,
    FIFTH,
    MLP,
    MOMENTUM,
    SHORT_FEDAVG,
    USUAL_ATTACKS,
    print_row,
    skew,
)

CLASSICAL = "arc+nnm+trimmed_mean"
CONTENDERS: dict[str, dict[str, Any]] = {
    "ours, aligned": ALIGNED | {"rule": "filter"},
    "ours": {"rule": "filter"},
    "trimmed, aligned": ALIGNED | {"rule": CLASSICAL},
    "ours, reference": {"rule": "filter", "reference_samples": 100},
    "ours, aligned, reference": ALIGNED | {"rule": "filter", "reference_samples": 100},
}


class Cell(NamedTuple):
    settings: dict[str, Any]
    rates: tuple[float, ...]  # to try for the controls
    contenders: dict[str, float]  # each with its rate; docs/benchmarks.md says how it was chosen
    runs: int = 52  # of each audit


THIRD = MLP | MOMENTUM | {"clients": 30, "byzantine": 10}
CELLS = {
    "reference": Cell(
        FIFTH | skew(0.1),
        (0.1, 0.3, 0.6, 1.2),
        {"ours, aligned": 0.6, "ours, aligned, reference": 0.6, "ours, reference": 0.1},
    ),
    "third": Cell(
        THIRD | skew(0.1),
        (0.1, 0.3, 0.6),
        {"ours, aligned": 0.1, "trimmed, aligned": 0.1, "ours": 0.1},
    ),
    "cnn": Cell(CNN | SHORT_FEDAVG | skew(0.1), (0.1, 0.25), {"ours, aligned": 0.25}, runs=24),
    "rotated": Cell(
        FIFTH | {"rotation": 90.0}, (0.3, 1.2), {"ours, aligned": 0.3, "ours": 0.3}, runs=24
    ),
}


class SamplesAlone(Rule):
    """Ignore the clients."""

    takes_reference = True

    def combine(self, round: Round, state: Any) -> Decision:
        return Decision(value=round.reference)


def measure(name: str, cell: Cell) -> None:
    plain = cell.settings | {"rule": "mean", "budget": 0}
    print_row(name, "plain mean", "", f"{audited.calm(plain, cell.rates):.1f}", "")
    for contender, rate in cell.contenders.items():
        scenario = cell.settings | CONTENDERS[contender] | {"attack": USUAL_ATTACKS}
        out = audited.folder_of(name, contender)
        outcomes = lab.audit(scenario | {"learning_rate": rate}, out=out, runs=cell.runs).outcomes
        unattacked = fmean(audited.accuracies(outcomes, attack="none"))
        print_row(name, contender, rate, f"{unattacked:.1f}", audited.worst(outcomes))
    if name == "reference":
        alone = cell.settings | {"rule": SamplesAlone(), "reference_samples": 100}
        print_row(name, "100 samples alone", "", f"{audited.calm(alone, cell.rates):.1f}", "")


def main() -> None:
    print_row("cell", "contender", "rate", "no attack", "worst attack")
    for name in sys.argv[1:] or CELLS:
        measure(name, CELLS[name])


if __name__ == "__main__":
    with ray_session():
        main()
