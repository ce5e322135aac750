"""Scripted experiments: simulated federated training under attack."""

import os
from pathlib import Path
from typing import Any

from fedrobust.lab import attacks
from fedrobust.lab.attacks.scene import Scene
from fedrobust.lab.benchmarking.board import Placing
from fedrobust.lab.benchmarking.running import benchmark, leaderboard
from fedrobust.lab.data import Samples
from fedrobust.lab.scenario.source import ScenarioError
from fedrobust.lab.sweeps.auditing import Audit, audit
from fedrobust.lab.sweeps.outcomes import Outcome
from fedrobust.lab.sweeps.sweep import run
from fedrobust.lab.training.tasks import Score
from fedrobust.lab.training.torch_task import LocalRound, TorchTask

__all__ = [
    "Audit",
    "LocalRound",
    "Outcome",
    "Placing",
    "Samples",
    "ScenarioError",
    "Scene",
    "Score",
    "TorchTask",
    "attacks",
    "audit",
    "benchmark",
    "leaderboard",
    "report",
    "results",
    "run",
]


def report(folder: str | os.PathLike[str]) -> Path:
    """Write one HTML page, and return its path.

    A sweep's folder gets `report.html`, with tables as Markdown, LaTeX and CSV, and figures as PNG,
    PDF and SVG. A job's log, such as `job.jsonl`, gets `job.html` beside it.

    Raises:
        ValueError: If the path holds neither, or no run has finished.
    """
    if Path(folder).is_file():
        from fedrobust.lab.reporting.job import write_job_report

        return write_job_report(Path(folder))
    if not Path(folder).exists():
        raise ValueError(f"{folder} does not exist; name a sweep's folder or a job's log")
    from fedrobust.lab.reporting.page import write_report  # Workers need no Matplotlib.

    return write_report(Path(folder))


def results(folder: str | os.PathLike[str], *, final: bool = True) -> Any:
    """Return a sweep's results as a pandas data frame.

    It has the columns of `results.csv`, and one for each option, such as `attack.strength`.

    Args:
        folder: Where `run` or `audit` wrote them.
        final: Whether to give one row for each run, or else one for each evaluated round.

    Raises:
        ValueError: If the folder holds no sweep.
        ImportError: If pandas is not installed.
    """
    from fedrobust.lab.reporting.frame import results_frame

    return results_frame(Path(folder), final=final)
