"""What the clients learn. A model is one flat float32 array."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from pydantic import PositiveInt

from fedrobust.geometry import Array
from fedrobust.lab.data import Samples


class Score(NamedTuple):
    """How well a model does on held-out samples.

    Attributes:
        accuracy: The share that it classifies rightly. Without classes, it is None.
        loss: Its mean loss.
    """

    accuracy: float | None
    loss: float


class Task(Protocol):
    """For `align_labels`, the last two must also take `logit_offsets` as a keyword."""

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
        shapes = _shapes(training.features.shape[1], self.hidden, training.classes)
        model = np.zeros(sum((inputs + 1) * outputs for inputs, outputs in shapes), np.float32)
        if self.hidden:
            for weights, _ in self._layers(model, training):
                weights[:] = rng.standard_normal(weights.shape) / np.sqrt(len(weights))
        return model

    def gradient(self, model: Array, batch: Samples, logit_offsets: Array | None = None) -> Array:
        layers = self._layers(model, batch)
        *inputs, outputs = _forward(layers, batch.features)
        errors = _errors(outputs if logit_offsets is None else outputs + logit_offsets, batch)
        gradient = np.empty_like(model)
        parts = self._layers(gradient, batch)
        for depth in reversed(range(len(layers))):
            for_weights, for_bias = parts[depth]
            np.matmul(inputs[depth].T, errors, out=for_weights)
            errors.sum(axis=0, out=for_bias)
            if depth:
                errors = errors @ layers[depth][0].T * (inputs[depth] > 0)
        return gradient

    def input_gradient(self, model: Array, batch: Samples) -> Array:
        """Return the loss's gradient in the features."""
        layers = self._layers(model, batch)
        *inputs, outputs = _forward(layers, batch.features)
        errors = _errors(outputs, batch)
        for depth in reversed(range(len(layers))):
            errors = errors @ layers[depth][0].T
            if depth:
                errors *= inputs[depth] > 0
        return errors

    def outputs(self, model: Array, samples: Samples) -> Array:
        return _forward(self._layers(model, samples), samples.features)[-1]

    def score(self, model: Array, samples: Samples, logit_offsets: Array | None = None) -> Score:
        outputs = self.outputs(model, samples)
        return judged(outputs if logit_offsets is None else outputs + logit_offsets, samples)

    def _layers(self, model: Array, samples: Samples) -> list[tuple[Array, Array]]:
        """Return views of each layer's weights and bias."""
        layers = []
        start = 0
        for inputs, outputs in _shapes(samples.features.shape[1], self.hidden, samples.classes):
            layer = model[start : start + (inputs + 1) * outputs].reshape(-1, outputs)
            layers.append((layer[:-1], layer[-1]))
            start += layer.size
        return layers


def softmax() -> Perceptron:
    """Softmax regression, or linear regression if the labels are no classes."""
    return Perceptron(hidden=0)


TASKS: dict[str, Callable[..., Task]] = {
    "mean": MeanEstimation,
    "softmax": softmax,
    "mlp": Perceptron,
}


def judged(outputs: Array, samples: Samples) -> Score:
    """Return the accuracy and cross-entropy of logits, or a regression's mean squared error."""
    labels = samples.labels
    if not samples.classes:
        return Score(None, float(np.mean((outputs.reshape(-1) - labels) ** 2)))
    shifted = outputs - outputs.max(axis=1, keepdims=True)
    losses = np.log(np.exp(shifted).sum(axis=1)) - shifted[np.arange(len(labels)), labels]
    return Score(float(np.mean(outputs.argmax(axis=1) == labels)), float(losses.mean()))


@cache
def _shapes(features: int, hidden: int, classes: int) -> list[tuple[int, int]]:
    widths = [features, hidden, classes or 1] if hidden else [features, classes or 1]
    return list(pairwise(widths))


def _forward(layers: list[tuple[Array, Array]], features: Array) -> list[Array]:
    outputs = [features]
    for depth, (weights, bias) in enumerate(layers, 1):
        output = outputs[-1] @ weights + bias
        outputs.append(output if depth == len(layers) else np.maximum(output, 0))
    return outputs


def _errors(outputs: Array, batch: Samples) -> Array:
    """Return the loss's gradient in the outputs. Labels may be rows of probabilities."""
    if not batch.classes:
        return np.asarray(2 * (outputs - batch.labels[:, None]) / len(outputs))
    errors: Array = np.exp(outputs - outputs.max(axis=1, keepdims=True))
    errors /= errors.sum(axis=1, keepdims=True)
    if batch.labels.ndim == 2:
        errors -= batch.labels
    else:
        errors[np.arange(len(errors)), batch.labels] -= 1
    errors /= len(errors)
    return errors
