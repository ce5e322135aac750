"""The game that multiplicative weights and gradient descent both play."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from fedrobust.geometry import Array, Cloud
from fedrobust.solvers.descent import BOUND_SLACK
from fedrobust.solvers.projections import cheapest_weights

Update: TypeAlias = Callable[[Array, Array, float, Array], Array]

_FIRST_STEP = 1 / 2
_LAST_STEP = 1 / 4
_LEAST_STEP = 1 / 64
_ROUNDS = 200
_ROUNDS_PER_DIRECTION = 30


def minimise_regret(
    cloud: Cloud, eps: float, bound: float | None, update: Update, *, subgaussian: bool
) -> Array:
    """Play weights in the capped simplex against the top eigenvector, and return the best played.

    `update(weights, losses, step, caps)` makes a move. The losses are τ / ρ, where τ is a point's
    squared offset along the eigenvector and the width ρ is the variance over eps.

    The paper's proofs need only that the regret is within a factor 1 + η for the step η. That can
    be observed, so it takes the place of an iteration count: η halves whenever it holds, until
    it holds at 1/4, or at eps in the sub-Gaussian variants.
    """
    caps = cloud.prior / (1 - eps)
    enough = (1 if subgaussian else BOUND_SLACK) * (bound or 0.0)
    # Near one half, two clusters look alike to all but a fine test.
    last_step = min(_LAST_STEP, 1 / 2 - eps)
    last_step = max(min(eps, last_step / 2) if subgaussian else last_step, _LEAST_STEP)
    directions = min(cloud.rank, round(eps * len(caps)))
    step, least, best = _FIRST_STEP, np.inf, cloud.prior
    weights, recent = cloud.prior, np.zeros(len(caps))
    for played in range(_ROUNDS + _ROUNDS_PER_DIRECTION * directions):
        variance, offsets = cloud.top_axis(weights)
        if variance < least:
            least, best = variance, weights
        if variance <= enough:
            break
        scores = offsets**2 / variance  # Our own weights pay exactly 1 for these.
        recent += (scores - recent) * 3 / (played + 3)
        if (1 + step) * cheapest_weights(recent, caps) @ recent >= 1:
            if step <= last_step:
                break
            step = max(step / 2, last_step)
        weights = update(weights, eps * scores, step, caps)
    return best
