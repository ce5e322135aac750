"""The CNN of the training benchmarks. Its strides keep an audit within minutes."""

from typing import Any

from torch import nn


def strided_cnn(shape: tuple[int, int, int], classes: int) -> Any:
    """Classify images of 28 x 28 pixels."""
    return nn.Sequential(
        nn.Conv2d(shape[0], 8, 4, stride=3),
        nn.ReLU(),
        nn.Conv2d(8, 16, 3, stride=2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(16 * 4 * 4, 32),
        nn.ReLU(),
        nn.Linear(32, classes),
    )
