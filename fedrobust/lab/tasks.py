"""What the clients learn. A model is one flat float32 array."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from pydantic import PositiveInt

from fedrobust.geometry import Array
from fedrobust.lab.data import Samples


class Score(NamedTuple):
    """How well a model does on held-out samples. Without classes, `accuracy` is `None`."""

    accuracy: float | None
    loss: float


class Task(Protocol):
    def initial(self, training: Samples, rng: np.random.Generator) -> Array: ...
    def gradient(self, model: Array, batch: Samples) -> Array: ...
    def score(self, model: Array, samples: Samples) -> Score: ...


@dataclass(frozen=True)
class MeanEstimation:
    """The mean of the features. Its loss is the distance from the held-out mean."""

    def initial(self, training: Samples, rng: np.random.Generator) -> Array:
        return np.zeros(training.features.shape[1], np.float32)

    def gradient(self, model: Array, batch: Samples) -> Array:
        return np.asarray(model - batch.features.mean(axis=0))

    def score(self, model: Array, samples: Samples) -> Score:
        return Score(None, float(np.linalg.norm(self.gradient(model, samples))))


@dataclass(frozen=True)
class Perceptron:
    """An MLP with one layer of `hidden` ReLU units."""

    hidden: PositiveInt = 32

    def initial(self, training: Samples, rng: np.random.Generator) -> Array:
        model = np.zeros(sum((i + 1) * o for i, o in self._shapes(training)), np.float32)
        for weights, _ in self._layers(model, training) if self.hidden else []:
            weights[:] = rng.standard_normal(weights.shape) / np.sqrt(len(weights))
        return model

    def gradient(self, model: Array, batch: Samples) -> Array:
        layers, gradient = self._layers(model, batch), np.empty_like(model)
        *inputs, logits = _forward(layers, batch.features)
        errors = np.exp(_log_softmax(logits))
        errors[np.arange(len(errors)), batch.labels] -= 1
        errors /= len(errors)
        for depth, (for_weights, for_bias) in reversed([*enumerate(self._layers(gradient, batch))]):
            np.matmul(inputs[depth].T, errors, out=for_weights)
            errors.sum(axis=0, out=for_bias)
            if depth:
                errors = errors @ layers[depth][0].T * (inputs[depth] > 0)
        return gradient

    def score(self, model: Array, samples: Samples) -> Score:
        return judged(_forward(self._layers(model, samples), samples.features)[-1], samples.labels)

    def _shapes(self, samples: Samples) -> list[tuple[int, int]]:
        return list(
            pairwise(filter(None, (samples.features.shape[1], self.hidden, samples.classes)))
        )

    def _layers(self, model: Array, samples: Samples) -> list[tuple[Array, Array]]:
        """Return views of each layer's weights and bias."""
        layers, start = [], 0
        for inputs, outputs in self._shapes(samples):
            layer = model[start : start + (inputs + 1) * outputs].reshape(-1, outputs)
            layers.append((layer[:-1], layer[-1]))
            start += layer.size
        return layers


def softmax() -> Perceptron:
    """Softmax regression."""
    return Perceptron(hidden=0)


TASKS: dict[str, Callable[..., Task]] = {
    "mean": MeanEstimation,
    "softmax": softmax,
    "mlp": Perceptron,
}


def _forward(layers: list[tuple[Array, Array]], features: Array) -> list[Array]:
    outputs = [features]
    for depth, (weights, bias) in enumerate(layers, 1):
        output = outputs[-1] @ weights + bias
        outputs.append(output if depth == len(layers) else np.maximum(output, 0))
    return outputs


def _log_softmax(logits: Array) -> Array:
    shifted = logits - logits.max(axis=1, keepdims=True)
    return np.asarray(shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True)))


def judged(logits: Array, labels: Array) -> Score:
    losses = -_log_softmax(logits)[np.arange(len(labels)), labels]
    return Score(float(np.mean(logits.argmax(axis=1) == labels)), float(losses.mean()))
