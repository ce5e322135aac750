"""Quantum entropy scoring: matrix multiplicative weights with a one-dimensional filter."""

import math

import numpy as np

from fedrobust.geometry import Array, Cloud
from fedrobust.solvers.descent import Descent, one_dimensional_filter

_STRIDE = 1 / 3
_EPOCH_GOAL = 2 / 3
_SCORE_GOAL = 1 / 2
_TEMPERATURE = 2.0  # times log(rank): the least at which the first scores must exceed their goal


def quantum_entropy(
    cloud: Cloud, eps: float, bound: float | None, _rng: np.random.Generator
) -> Array:
    """Score points along all high-variance directions at once, in epochs that cut the variance.

    The scores are τ = (x - μ)ᵀ U (x - μ), where the density matrix U is proportional to the
    exponential of the epoch's summed covariances. See the matrix multiplicative update in Hopkins,
    Li and Zhang, after Dong, Hopkins and Li.
    """
    descent = Descent(cloud, eps, bound, _STRIDE)
    log_rank = math.log1p(cloud.rank)
    while descent.continues:
        start = descent.axis.variance
        history = []
        for _ in range(math.ceil(log_rank)):
            weights = descent.weights
            history.append(weights)
            scores = cloud.entropy_scores(history, _TEMPERATURE * log_rank / start)
            goal = _SCORE_GOAL * start * weights.sum()
            if len(history) == 1 and not weights @ scores > goal:
                scores = descent.axis.offsets**2  # Rounding or a sketch fell short; do not stall.
            if weights @ scores > goal:
                descent.step_towards(one_dimensional_filter(weights, scores, goal))
            if not descent.continues or descent.axis.variance <= _EPOCH_GOAL * start:
                break
    return descent.result()
