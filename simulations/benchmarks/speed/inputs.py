"""The rounds that are timed: Gaussian updates, a fifth of them replaced by ALIE."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from math import prod

import numpy as np

from simulations.benchmarks.cohorts import Array

Layers = dict[str, tuple[int, ...]]


def resnet18() -> Layers:
    """Return the shapes of the floating-point entries in ResNet-18's state dict."""

    def normalised(name: str, outputs: int, inputs: int, kernel: int) -> Layers:
        statistics = ("bn.weight", "bn.bias", "bn.running_mean", "bn.running_var")
        convolution = {f"{name}.weight": (outputs, inputs, kernel, kernel)}
        return convolution | {f"{name}.{entry}": (outputs,) for entry in statistics}

    layers, inputs = normalised("stem", 64, 3, 7), 64
    for block, outputs in enumerate((64, 64, 128, 128, 256, 256, 512, 512)):
        layers |= normalised(f"{block}.first", outputs, inputs, 3)
        layers |= normalised(f"{block}.second", outputs, outputs, 3)
        if inputs != outputs:
            layers |= normalised(f"{block}.shortcut", outputs, inputs, 1)
        inputs = outputs
    return layers | {"head.weight": (1000, 512), "head.bias": (1000,)}


def perceptron() -> Layers:
    """Return eight layers with a million values in all."""
    layers: Layers = {}
    for depth, (inputs, outputs) in enumerate([(799, 800), (799, 400), (399, 90), (399, 10)]):
        layers |= {f"{depth}.weight": (outputs, inputs), f"{depth}.bias": (outputs,)}
    return layers


@dataclass(frozen=True)
class Shape:
    name: str
    clients: int
    layers: Layers

    @property
    def dimension(self) -> int:
        return sum(map(prod, self.layers.values()))

    @property
    def is_huge(self) -> bool:
        return self.clients * self.dimension > 5 * 10**8


SHAPES = [
    Shape("20 × 650", 20, {"all": (650,)}),
    Shape("64 × 65,536", 64, {"all": (65_536,)}),
    Shape("25 × 4M", 25, {"all": (4 * 10**6,)}),
    Shape("100 × 1M", 100, perceptron()),
    Shape("50 × ResNet-18", 50, resnet18()),
    Shape("1,000 × 1M", 1000, {"all": (10**6,)}),
]


class Round:
    """One round as an array and, if the model has layers, as state dicts."""

    def __init__(self, shape: Shape) -> None:
        self.attackers = shape.clients // 5
        rng = np.random.default_rng(0)
        self.array = rng.standard_normal((shape.clients, shape.dimension), dtype=np.float32)
        honest = self.array[self.attackers :]
        self._mean = honest.mean(axis=0)
        self.array[: self.attackers] = self._mean + 0.5
        centring = np.eye(len(honest)) - 1 / len(honest)
        variance = np.linalg.eigvalsh(centring @ (honest @ honest.T) @ centring)[-1] / len(honest)
        self._unit = np.sqrt(variance * self.attackers / len(honest))
        is_layered = len(shape.layers) > 1
        self.dicts = [dict(_entries(row, shape.layers)) for row in self.array if is_layered]

    def error(self, value: object) -> float:
        """Return the distance from the honest mean, in the unit of the accuracy benchmarks."""
        parts = list(value.values()) if isinstance(value, dict) else value
        leaves = [np.asarray(part) for part in (parts if isinstance(parts, list) else [parts])]
        flat = np.concatenate([leaf.ravel() for leaf in leaves if leaf.ndim])
        return float(np.linalg.norm(flat - self._mean) / self._unit)


def _entries(row: Array, layers: Layers) -> Iterator[tuple[str, Array]]:
    pieces = np.split(row, list(accumulate(map(prod, layers.values())))[:-1])
    for (name, shape), piece in zip(layers.items(), pieces, strict=True):
        yield name, piece.reshape(shape).copy()
        if name.endswith("running_var"):
            yield name.replace("running_var", "num_batches_tracked"), np.array(100)
