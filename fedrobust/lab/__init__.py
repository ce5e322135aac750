"""Scripted experiments: simulated federated training under attack."""

import os
from pathlib import Path

from fedrobust.lab import attacks
from fedrobust.lab.attacks import Scene
from fedrobust.lab.data import Samples
from fedrobust.lab.outcomes import Outcome
from fedrobust.lab.scenario import ScenarioError
from fedrobust.lab.sweep import run
from fedrobust.lab.tasks import Score, TorchTask

__all__ = [
    "Outcome",
    "Samples",
    "ScenarioError",
    "Scene",
    "Score",
    "TorchTask",
    "attacks",
    "report",
    "run",
]


def report(folder: str | os.PathLike[str]) -> Path:
    """Write `report.html`, with CSV files and figures beside it, and return its path."""
    from fedrobust.lab.reporting.page import write_report  # Workers need no Matplotlib.

    return write_report(Path(folder))
