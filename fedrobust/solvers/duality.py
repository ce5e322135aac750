"""Both sides of min over weights w, max over density matrices M, of Σ w ⟨x xᵀ, M⟩."""

import math
from typing import NamedTuple

import numpy as np

from fedrobust.geometry import Array
from fedrobust.geometry.cloud import squared_lengths
from fedrobust.solvers.multiplicative import multiply
from fedrobust.solvers.projections import cheapest_weights, project_kl

_MOST_ROUNDS = 600
_GAP = 0.02
_DRAWS = 256


class Saddle(NamedTuple):
    """`weights` have the top eigenvalue `upper`. No weights pay less than `lower` for `density`."""

    lower: float
    upper: float
    weights: Array
    density: Array


def find_saddle(offsets: Array, eps: float, usable: Array) -> Saddle:
    """Play multiplicative weights on the `usable` rows against a soft top eigenspace."""
    caps = np.full(len(offsets), 1 / (len(offsets) * (1 - eps)))
    rows, dimension = offsets[usable], offsets.shape[1]
    weights = project_kl(1 / (1 + squared_lengths(rows)), caps[usable])
    density = best_density = np.eye(dimension) / dimension
    lower, upper, best_weights = 0.0, math.inf, weights
    for played in range(_MOST_ROUNDS):
        values, vectors = np.linalg.eigh(rows.T @ (rows * weights[:, None]))
        if values[-1] < upper:
            upper, best_weights = max(float(values[-1]), 0.0), weights
        if upper <= (1 + _GAP) * lower:
            break
        sharpness = 4 * math.sqrt(played + 1)
        heat = np.exp(sharpness * (values / values[-1] - 1))
        root = vectors * np.sqrt(heat / heat.sum())
        density = density + (root @ root.T - density) * 3 / (played + 3)
        costs = np.maximum(np.vecdot(offsets @ density, offsets), 0)
        if (paid := float(cheapest_weights(costs, caps) @ costs)) > lower:
            lower, best_density = paid, density
        losses = squared_lengths(rows @ root) / values[-1]
        weights = multiply(weights, losses, 2 / sharpness, caps[usable])
    spread = np.zeros(len(offsets))
    spread[usable] = best_weights
    return Saddle(min(lower, upper), upper, spread, best_density)


def round_to_direction(
    offsets: Array, density: Array, count: int, rng: np.random.Generator
) -> Array:
    """Draw unit vectors from N(0, density); return the one with `count` rows farthest along it."""
    values, vectors = np.linalg.eigh(density)
    draws = rng.standard_normal((_DRAWS, len(values))) * np.sqrt(np.maximum(values, 0)) @ vectors.T
    candidates = [vectors[:, -1], *(draws / np.linalg.norm(draws, axis=1, keepdims=True))]
    return np.asarray(max(candidates, key=lambda direction: reach(offsets, direction, count)))


def reach(offsets: Array, direction: Array, count: int) -> float:
    """Return how far along `direction`, either way, `count` of the rows lie at least."""
    return float(np.partition(np.abs(offsets @ direction), -count)[-count])
