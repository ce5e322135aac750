"""The module that cnn.toml trains."""

import math
from typing import Any

from torch import nn


def small_cnn(features: int, classes: int) -> Any:
    """Classify square one-channel images, which arrive as flat rows."""
    side = math.isqrt(features)
    return nn.Sequential(
        nn.Unflatten(1, (1, side, side)),
        nn.Conv2d(1, 8, 3, padding=1),
        nn.BatchNorm2d(8),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Linear(8 * (side // 2) ** 2, classes),
    )
