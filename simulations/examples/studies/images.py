"""The parts of images.toml."""

from typing import Any

import torch
from torch import nn


def network(shape: tuple[int, int, int], classes: int) -> Any:
    def stage(inputs: int, outputs: int) -> Any:
        convolution = nn.Conv2d(inputs, outputs, 3, stride=2, padding=1, bias=False)
        return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU())

    channels, height, width = shape
    features = 16 * (height // 4) * (width // 4)
    return nn.Sequential(
        stage(channels, 8), stage(8, 16), nn.Flatten(), nn.Linear(features, classes)
    )


def smoothed_loss(logits: Any, labels: Any) -> Any:
    return nn.functional.cross_entropy(logits, labels, label_smoothing=0.05)


def with_momentum(parameters: Any, learning_rate: float) -> Any:
    return torch.optim.SGD(parameters, learning_rate, momentum=0.5, weight_decay=1e-4)


def mirrored(images: Any) -> Any:
    is_mirrored = torch.rand(len(images), 1, 1, 1) < 0.5
    return torch.where(is_mirrored, images.flip(3), images)
