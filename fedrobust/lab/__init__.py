"""Scripted experiments: simulated federated training under attack."""

import os
from pathlib import Path

from fedrobust.lab import attacks
from fedrobust.lab.auditing import Audit, audit
from fedrobust.lab.data import Samples
from fedrobust.lab.outcomes import Outcome
from fedrobust.lab.scenario import ScenarioError
from fedrobust.lab.scene import Scene
from fedrobust.lab.sweep import run
from fedrobust.lab.tasks import Score
from fedrobust.lab.torch_task import TorchTask

__all__ = [
    "Audit",
    "Outcome",
    "Samples",
    "ScenarioError",
    "Scene",
    "Score",
    "TorchTask",
    "attacks",
    "audit",
    "report",
    "run",
]


def report(folder: str | os.PathLike[str]) -> Path:
    """Write `report.html`, with CSV files and figures beside it, and return its path."""
    from fedrobust.lab.reporting.page import write_report  # Workers need no Matplotlib.

    return write_report(Path(folder))
