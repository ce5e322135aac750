"""The data, model and augmentation of the setting that both libraries run."""

import gzip
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

DATA = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
START = Path("build/agreement/start.npy").absolute()


def fashion_mnist() -> Any:
    """Pixels run from 0 to 1, and are not standardised."""

    def read(name: str, header: int) -> Any:
        return np.frombuffer(gzip.decompress((DATA / name).read_bytes()), np.uint8, offset=header)

    parts = []
    for split in "train", "t10k":
        pixels = read(f"{split}-images-idx3-ubyte.gz", 16).reshape(-1, 784)
        parts.append((pixels / np.float32(255), read(f"{split}-labels-idx1-ubyte.gz", 8)))
    return tuple(parts)


def network(features: int, classes: int) -> Any:
    return torch.nn.Sequential(
        torch.nn.Linear(features, 100), torch.nn.ReLU(), torch.nn.Linear(100, classes)
    )


def as_byzfl_starts(features: int, classes: int) -> Any:
    module = network(features, classes)
    torch.nn.utils.vector_to_parameters(torch.tensor(np.load(START)), module.parameters())
    return module


def mirrored(rows: Any) -> Any:
    images = rows.view(-1, 28, 28)
    is_mirrored = torch.rand(len(images), 1, 1) < 0.5
    return torch.where(is_mirrored, images.flip(2), images).flatten(1)
