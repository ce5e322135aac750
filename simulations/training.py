"""Worst-case final accuracy on Fashion-MNIST, with each rule under its own audit.

Usage: python -m simulations.training [IDX_FOLDER]. It resumes from build/training.
"""

import sys
import tomllib
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from fedrobust import lab
from fedrobust.distributed import ray_session

BUDGET = 72
OUT = Path("build/training")
DATA = sys.argv[1] if sys.argv[1:] else "/usr/share/datasets/fashion-mnist"
SMALL = {
    "data": {"name": DATA, "shrink": 2},
    "task": {"name": "mlp", "hidden": 16},
    "evaluate_every": 50,
}
MOMENTUM = {"clients": 30, "rounds": 200, "learning_rate": 0.1, "momentum": 0.9, "batch_size": 25}
FEDAVG = {
    "clients": 125,
    "byzantine": 25,
    "clients_per_round": 20,
    "sampling": "stratified",
    "counts": "shards",
    "local_steps": 5,
    "rounds": 150,
    "learning_rate": 0.05,
    "momentum": 0.0,
    "batch_size": 20,
}
RULES = [
    "filter",
    {"name": "filter", "history": False, "counts": False},
    "arc+nnm+trimmed_mean",
    "caf",
]


def skew(alpha: float) -> dict[str, Any]:
    return {"partition": {"name": "dirichlet", "alpha": alpha}}


CELLS: dict[str, dict[str, Any]] = {
    "20%, Dirichlet 0.1": MOMENTUM | {"byzantine": 6} | skew(0.1),
    "FedAvg, 20%, Dirichlet 0.1": FEDAVG | skew(0.1),
    "33%, Dirichlet 0.3": MOMENTUM | {"byzantine": 10} | skew(0.3),
    "33%, Dirichlet 0.1": MOMENTUM | {"byzantine": 10} | skew(0.1),
    "10%, Dirichlet 0.1": MOMENTUM | {"byzantine": 3} | skew(0.1),
    "20%, IID": MOMENTUM | {"byzantine": 6},
}


def folder_of(cell: str) -> Path:
    return OUT / "".join(filter(str.isalnum, cell))


def replay_of(cell: str) -> dict[str, Any]:
    """Return the scenario that the cell's audit wrote."""
    replay = tomllib.loads((folder_of(cell) / "attacks.toml").read_text(encoding="utf-8"))
    return {key: value for key, value in replay.items() if key != "folder"}


def finals(outcomes: list[lab.Outcome], **settings: Any) -> list[float]:
    if failure := next((outcome.failure for outcome in outcomes if outcome.failure), None):
        raise SystemExit(failure)
    chosen = (outcome for outcome in outcomes if settings.items() <= outcome.settings.items())
    return [100 * (outcome.records[-1].accuracy or 0) for outcome in chosen]


def distinct(outcomes: list[lab.Outcome], setting: str) -> list[Any]:
    return list(dict.fromkeys(outcome.settings[setting] for outcome in outcomes))


def worst(outcomes: list[lab.Outcome], rule: str) -> str:
    lowest = [min(finals(outcomes, rule=rule, seed=seed)) for seed in distinct(outcomes, "seed")]
    return f"{fmean(lowest):.1f} ± {stdev(lowest):.1f}"


def cost_of_lying(cell: str) -> float:
    """Return the most points that fresh ids or a claimed count add to the attacks on our rule."""
    replay: dict[str, Any] = replay_of(cell) | {"rule": "filter"}
    costs = []
    lies: list[dict[str, Any]] = [{"fresh_ids": True}]
    lies += [{"count": "largest"}] * (replay.get("counts") == "shards")
    for attack in replay["attack"][1:3]:
        truthful = attack | {"fresh_ids": False, "count": "mean"}
        honest, *lying = (
            fmean(finals(lab.run(replay | {"attack": truthful | lie}, out=OUT / "other")))
            for lie in ({}, *lies)
        )
        costs.append(honest - min(lying))
    return max(0, *costs)


def main() -> None:
    print("| cell | mean, no attack | ours, no attack |", *(f"{r} |" for r in RULES), "lying |")
    for cell, settings in CELLS.items():
        found = lab.audit(SMALL | settings | {"rule": RULES}, out=folder_of(cell), budget=BUDGET)
        calm = replay_of(cell) | {"rule": "mean", "attack": "none", "budget": 0}
        figures = [
            f"{fmean(finals(lab.run(calm, out=OUT / 'other'))):.1f}",
            f"{fmean(finals(found.outcomes, rule='filter', attack='none')):.1f}",
            *(worst(found.outcomes, rule) for rule in distinct(found.outcomes, "rule")),
            f"{cost_of_lying(cell):.1f}",
        ]
        print(f"| {cell} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    with ray_session():
        main()
