"""What a reference update gains under audit, and what a bad one costs.

Usage: python -m simulations.reference [IDX_FOLDER]. It resumes from build/training.
"""

from statistics import fmean
from typing import Any

from fedrobust import lab
from fedrobust.distributed import ray_session
from fedrobust.rules import Decision, Round, Rule
from simulations import training
from simulations.training import OUT, SMALL, finals, folder_of, replay_of, worst

CELLS: dict[str, dict[str, Any]] = {
    "20 + 5, Dirichlet 0.1": training.CELLS["20%, Dirichlet 0.1"] | {"clients": 25, "byzantine": 5},
    **{name: training.CELLS[name] for name in list(training.CELLS)[1:4]},
}
BUDGET = 56
WITHOUT = {"name": "filter", "reference": False}
FAULTS = {"two classes": {"reference_classes": 2}, "20 rounds old": {"reference_delay": 20}}


class SamplesAlone(Rule):
    """Ignore the clients."""

    takes_reference = True

    def combine(self, round: Round, state: Any) -> Decision:
        return Decision(value=round.reference)


def calm(scenario: dict[str, Any], **changes: Any) -> str:
    outcomes = lab.run(scenario | {"attack": "none"} | changes, out=OUT / "other")
    return f"{fmean(finals(outcomes)):.1f}"


def with_fault(name: str, fault: str, scenario: dict[str, Any]) -> str:
    """The faulty reference gets a search of its own, and faces the cell's attacks as well."""
    changes = {"rule": "filter", "attack": replay_of(name)["attack"][1:]} | FAULTS[fault]
    found = lab.audit(scenario | changes, out=folder_of(f"{name} {fault}"), budget=BUDGET)
    return worst(found.outcomes, "filter")


def main() -> None:
    columns = ["mean, no attack", "ours, no attack", "ours", "without", "fltrust", "samples alone"]
    print(f"| cell | {' | '.join([*columns, *FAULTS])} |")
    for cell, settings in CELLS.items():
        name, scenario = f"{cell}, reference", SMALL | settings | {"reference_samples": 100}
        rules = {"rule": ["filter", WITHOUT, "fltrust"]}
        outcomes = lab.audit(scenario | rules, out=folder_of(name), budget=BUDGET).outcomes
        figures = [
            calm(replay_of(name), rule="mean", budget=0),
            f"{fmean(finals(outcomes, rule='filter', attack='none')):.1f}",
            *(worst(outcomes, rule) for rule in training.distinct(outcomes, "rule")),
            calm(replay_of(name), rule=SamplesAlone()),
            *(with_fault(name, fault, scenario) for fault in FAULTS),
        ]
        print(f"| {cell} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    with ray_session():
        main()
