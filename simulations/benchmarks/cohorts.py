"""Honest updates to attack: Gaussian points, and gradients on real data."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax
from sklearn.datasets import load_digits

Array: TypeAlias = NDArray[Any]


def gaussian(clients: int, rng: np.random.Generator) -> Array:
    return rng.standard_normal((clients, 1000)) + 0.1


def iid_gradients(clients: int, rng: np.random.Generator) -> Array:
    return _gradients(np.full((clients, 10), 0.1), rng)


def skewed_gradients(clients: int, rng: np.random.Generator) -> Array:
    return _gradients(rng.dirichlet(np.full(10, 0.1), clients), rng)


def _gradients(class_shares: Array, rng: np.random.Generator) -> Array:
    """Return batch gradients of a softmax model on the digits, after ten steps of training."""
    pixels, labels = load_digits(return_X_y=True)
    features = np.c_[pixels / 16, np.ones(len(labels))]
    model = np.zeros((features.shape[1], 10))

    def gradient(batch: Array) -> Array:
        residuals = softmax(features[batch] @ model, axis=1) - np.eye(10)[labels[batch]]
        return np.asarray(features[batch].T @ residuals / len(batch))

    for _ in range(10):
        model -= gradient(np.arange(len(labels)))
    chances = class_shares[:, labels] / class_shares[:, labels].sum(axis=1, keepdims=True)
    return np.array([gradient(rng.choice(len(labels), 32, p=p)).ravel() for p in chances])
