"""Softmax regression on handwritten digits."""

from typing import NamedTuple

import numpy as np

from fedrobust.geometry import Array

_HELD_OUT = 0.25


class Samples(NamedTuple):
    features: Array
    labels: Array

    def take(self, index: Array) -> "Samples":
        return Samples(self.features[index], self.labels[index])


def digits() -> tuple[Samples, Samples]:
    """Return scikit-learn's bundled digits as a training set and a fixed held-out set."""
    from sklearn.datasets import load_digits  # Only the driver needs it; actors start faster.

    pixels, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    held_out, training = np.split(order, [int(_HELD_OUT * len(order))])
    centred = (pixels - pixels[training].mean(axis=0)) / 16
    samples = Samples(np.c_[centred, np.ones(len(labels))].astype(np.float32), labels)
    return samples.take(training), samples.take(held_out)


def initial_model(samples: Samples) -> Array:
    return np.zeros(samples.features.shape[1] * int(samples.labels.max() + 1), np.float32)


def gradient(model: Array, batch: Samples) -> Array:
    """Return the gradient of the mean cross-entropy."""
    logits = _logits(model, batch)
    residuals = np.exp(logits - logits.max(axis=1, keepdims=True))
    residuals /= residuals.sum(axis=1, keepdims=True)
    residuals[np.arange(len(residuals)), batch.labels] -= 1
    return np.asarray(batch.features.T @ residuals / len(residuals)).reshape(-1)


def accuracy(model: Array, samples: Samples) -> float:
    return float(np.mean(_logits(model, samples).argmax(axis=1) == samples.labels))


def _logits(model: Array, samples: Samples) -> Array:
    return np.asarray(samples.features @ model.reshape(samples.features.shape[1], -1))
