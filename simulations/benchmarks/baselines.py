"""Our default beside the defences of security papers: audited, and against backdoors.

Usage: python -m simulations.benchmarks.baselines [IDX_FOLDER]. It resumes from build/training.
"""

from statistics import fmean
from typing import Any

from fedrobust import lab
from fedrobust.distributed import ray_session
from simulations.benchmarks.training import (
    BUDGET,
    CELLS,
    OUT,
    RULES,
    SMALL,
    distinct,
    finals,
    folder_of,
    worst,
)

BASELINES = ["dnc", "signguard", "foolsgold", "flame", "clip_noise"]
AUDITED = ["20%, Dirichlet 0.1"]
BACKDOORS: list[Any] = [{"name": ["replacement", "dba"], "strength": [1, 5]}]


def backdoors() -> None:
    rules = ["mean", *RULES, *BASELINES]
    scenario = {"rule": rules, "attack": BACKDOORS, "seed": [1, 2, 3], "counts": "batches"}
    outcomes = lab.run(
        SMALL | CELLS["FedAvg, 20%, Dirichlet 0.1"] | scenario, out=OUT / "backdoors"
    )
    attacks = distinct(outcomes, "attack")
    print("| rule |", *(f"{attack} |" for attack in attacks), "least accuracy |")
    for rule in distinct(outcomes, "rule"):
        own = [
            [o for o in outcomes if (o.settings["rule"], o.settings["attack"]) == (rule, a)]
            for a in attacks
        ]
        least = min(fmean(finals(runs)) for runs in own)
        rates = (100 * fmean(run.records[-1].backdoor or 0 for run in runs) for runs in own)
        print(f"| {rule} |", *(f"{rate:.0f} |" for rate in rates), f"{least:.1f} |", flush=True)


def audits() -> None:
    print("| cell | filter |", *(f"{rule} |" for rule in BASELINES))
    for cell in AUDITED:
        scenario = SMALL | CELLS[cell] | {"rule": ["filter", *BASELINES]}
        outcomes = lab.audit(scenario, out=f"{folder_of(cell)}-baselines", budget=BUDGET).outcomes
        figures = (worst(outcomes, rule) for rule in distinct(outcomes, "rule"))
        print(f"| {cell} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    with ray_session():
        backdoors()
        audits()
