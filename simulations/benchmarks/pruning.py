"""An audit of 100 runs beside one of 200 by an earlier release, which did not prune.

Usage: python -m simulations.benchmarks.pruning FOLDER, where that release was installed with
`pip install --no-deps --target FOLDER`.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from fedrobust import lab
from fedrobust.distributed import ray_session

SCENARIO = {
    "task": {"name": "mlp", "hidden": 16},
    "partition": {"name": "dirichlet", "alpha": 0.3},
    "clients": 15,
    "byzantine": 3,
    "rounds": 60,
    "evaluate_every": 1000,
    "learning_rate": 1.6,
}
RULES = [
    "filter",
    "que",
    "mean_around_median",
    "caf",
    "arc+nnm+trimmed_mean",
    "arc+nnm+geometric_median",
    "nnm+multi_krum",
    "centered_clipping",
    "geometric_median",
    "multi_krum",
    "trimmed_mean",
    "median",
]
FRESH_SEEDS = list(range(1, 11))


def search(runs: int, out: Path) -> None:
    """Write down the attacks that each rule's audit finds, and the seconds that it takes."""
    found = {}
    with ray_session():
        for number, rule in enumerate(RULES):
            start = time.perf_counter()
            audit = lab.audit(SCENARIO | {"rule": rule}, out=out / str(number), runs=runs, seeds=1)
            seconds = time.perf_counter() - start
            _, *attacks = tomllib.loads(audit.scenarios[0].read_text())["attack"]
            found[rule] = attacks, seconds
    (out / "found.json").write_text(json.dumps(found))


def searched_by(release: Path, runs: int, out: Path) -> Any:
    command = [sys.executable, "-P", __file__, str(runs), str(out)]
    environment = os.environ | {"PYTHONPATH": str(release.resolve())}
    subprocess.run(command, env=environment, cwd=release, check=True)  # Workers import from both.
    return json.loads((out / "found.json").read_text())


def worst_by_seed(rule: str, attacks: list[Any], out: Path) -> list[float]:
    # That release had only the mimic that copies the farthest update.
    attacks = [{"victim": "farthest"} | a if a["name"] == "mimic" else a for a in attacks]
    outcomes = lab.run(SCENARIO | {"rule": rule, "attack": attacks, "seed": FRESH_SEEDS}, out=out)
    return [
        min(100 * (o.records[-1].accuracy or 0) for o in outcomes if o.settings["seed"] == seed)
        for seed in FRESH_SEEDS
    ]


def compare(release: Path, out: Path) -> None:
    today = searched_by(Path(lab.__file__).parents[2], 100, out / "today")
    earlier = searched_by(release, 200, out / "earlier")
    print("| rule | unpruned | pruned | difference, and its standard error | time |")
    with ray_session():
        for rule in RULES:
            before = worst_by_seed(rule, earlier[rule][0], out / "replay")
            after = worst_by_seed(rule, today[rule][0], out / "replay")
            gaps = [new - old for new, old in zip(after, before, strict=True)]
            gap = f"{fmean(gaps):+.1f} ± {stdev(gaps) / len(gaps) ** 0.5:.1f}"
            share = today[rule][1] / earlier[rule][1]
            print(f"| {rule} | {fmean(before):.1f} | {fmean(after):.1f} | {gap} | {share:.2f} |")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        search(int(sys.argv[1]), Path(sys.argv[2]))
    else:
        with tempfile.TemporaryDirectory() as folder:
            compare(Path(sys.argv[1]), Path(folder))
