"""Audits a BatchNorm network on raw-scale inputs, with its running statistics shared and without.

Usage: python -m simulations.benchmarks.batch_norm. It resumes from build/batch-norm.
"""

from typing import Any

import numpy as np
from torch import nn

from fedrobust import lab
from simulations.benchmarks.audited import worst
from simulations.benchmarks.cohorts import Array

PARAMETERS = 2 * 64 + 65 * 16 + 17 * 10


def network(features: int, classes: int) -> Any:
    """Its inputs are 300 times too large, so `running_var` is far wider than any parameter."""
    model = nn.Sequential(
        nn.BatchNorm1d(features), nn.Linear(features, 16), nn.ReLU(), nn.Linear(16, classes)
    )
    model[0].register_forward_pre_hook(lambda _, inputs: 300 * inputs[0])
    return model


def reversed_parameters(scene: lab.Scene, *, strength: float = 1.0) -> Array:
    """IPM on the parameters alone, behind honest statistics."""
    return np.asarray(np.r_[-strength * scene.mean[:PARAMETERS], scene.mean[PARAMETERS:]])


def main() -> None:
    here = "simulations.benchmarks.batch_norm"
    for buffers in (False, True):
        scenario = {
            "task": {"name": "torch", "module": f"{here}:network", "buffers": buffers},
            "attack": {"name": f"{here}:reversed_parameters", "strength": [1, 2, 4, 10, 50]},
            "partition": {"name": "dirichlet", "alpha": 1.0},
            "clients": 10,
            "byzantine": 2,
            "rounds": 50,
            "learning_rate": 0.5,
            "momentum": 0.5,
        }
        found = lab.audit(scenario, out=f"build/batch-norm/{buffers}", runs=48)
        print(f"| buffers = {buffers} | {worst(found.outcomes)} |", flush=True)


if __name__ == "__main__":
    main()
