"""How far two sets of weights put the aggregate apart, in the unit of the error bound."""

import math

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rules.rule import Round


def shift(round: Round, weights: Array, anchor: Array, usual_variance: float = 0.0) -> float:
    """Return the distance between the two means, over √(λ f / (n - f)).

    λ stands for the honest variance, and attackers must not be able to raise it much. It is the
    greatest variance under the `anchor`. In few dimensions a solver trims that to a fraction of
    the honest one, so it is raised to the `usual_variance`, as far as n - f points bear that out.
    """
    is_used = (weights > 0) | (anchor > 0)
    weights = weights[is_used]
    anchor = anchor[is_used]
    cloud, length = round.points.select(is_used).cloud(anchor, round.rng)
    from_anchor = cloud.squared_distances(anchor)
    # On average, points lie farther from any other place than from their mean, by just this.
    squared_shift = float(np.dot(anchor, cloud.squared_distances(weights) - from_anchor))
    if squared_shift <= 0:
        return 0.0

    variance = cloud.spectral_norm(anchor)
    usual_variance = usual_variance / length / length
    if variance < usual_variance:
        is_near = np.argsort(np.argsort(from_anchor)) < round.honest
        borne_out = cloud.spectral_norm(is_near.astype(float))
        variance = max(variance, min(usual_variance, borne_out))
    squared_unit = variance * round.byzantine / round.honest
    return math.sqrt(squared_shift / squared_unit) if squared_unit else math.inf
