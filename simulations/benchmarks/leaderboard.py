"""The boards that ship with the package.

Usage: python -m simulations.benchmarks.leaderboard [--quick]. It resumes from build/leaderboard.
"""

import shutil
import sys
from pathlib import Path

from fedrobust import lab

RULES = [
    "filter",
    "que",
    {"name": "fedrobust.rules:Spectral", "solver": "filter", "label": "bare filter"},
    {"name": "fedrobust.rules:Spectral", "solver": "que", "label": "bare QUE"},
    "caf",
    "arc+nnm+trimmed_mean",
    "arc+nnm+geometric_median",
    "nnm+multi_krum",
    "centered_clipping",
    "multi_krum",
    "trimmed_mean",
    "median",
]

if __name__ == "__main__":
    quick = "--quick" in sys.argv
    name = "digits-1" if quick else "fashion-mnist-1"
    out = Path("build/leaderboard", name)
    (out / "board.json").unlink(missing_ok=True)  # It may hold a rule that has since been dropped.
    lab.benchmark(RULES, out=out, quick=quick)
    shutil.copy(out / "board.json", f"fedrobust/lab/benchmarking/shipped/{name}.json")
