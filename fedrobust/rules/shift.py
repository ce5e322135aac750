"""Keeping the error bound, whatever later steps do to the weights."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fedrobust.checks import check_real
from fedrobust.geometry import Array
from fedrobust.rules.closest import MOST_POINTS, closest_mean
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision, Rule, decide
from fedrobust.rules.spectral import Spectral
from fedrobust.rules.steps import Rest, Reweighing


@dataclass(frozen=True)
class LimitShift(Reweighing):
    """A step that keeps the aggregate near that of a rule with a proven bound.

    The unit of length is √(λ f / (n - f)), where λ is the greatest variance under that rule's
    weights. Weight moves back only among the clients who have some, so none is let in again.

    Args:
        anchor: That rule. It gives weights alone, and keeps no state.
        usual: Beyond this distance, the aggregate is moved back as far as it can be.
        most: If it is then farther than this, the anchor's weights stand.
        ridge: How strongly the weights are held meanwhile. With less, a small one can grow more.

    Raises:
        ValueError: If a setting is out of its range.
        TypeError: If the anchor is no rule.

    Examples:
        >>> import fedrobust as fr
        >>> rule = fr.rules.chain(LimitShift(), "mean")
        >>> bool(fr.aggregate([[1.0], [3.0], [900.0]], byzantine=1, rule=rule).value < 4)
        True
    """

    anchor: Rule = field(default_factory=Spectral)
    usual: float = 1.75
    most: float = 2.75
    ridge: float = 0.01

    def __post_init__(self) -> None:
        if not isinstance(self.anchor, Rule) or self.anchor.needs_coordinates:
            raise TypeError(f'anchor must be a rule like Spectral("filter"), got {self.anchor!r}')
        check_real("usual", self.usual, least=0)
        check_real("most", self.most, least=self.usual)
        check_real("ridge", self.ridge, above=0)

    def combine(self, round: Round, rest: Rest, state: Any) -> Decision:
        weights = self._weights_of(rest(round))
        if not round.byzantine:
            return Decision(weights)
        anchor = decide(self.anchor, round, None).weights
        moved = _shift(round, weights, anchor)
        if moved <= self.usual:
            return Decision(weights)

        closest = weights if round.size > MOST_POINTS else self._closest(round, weights, anchor)
        least = _shift(round, closest, anchor)
        if least > self.most:
            return Decision(anchor)
        share = (self.usual - least) / (moved - least) if least < self.usual else 0
        return Decision(closest + share * (weights - closest))

    def _closest(self, round: Round, weights: Array, anchor: Array) -> Array:
        """Return weights near these, whose mean is nearer to the anchor's."""
        is_used = (weights > 0) | (anchor > 0)
        is_near, coordinates = round.points.select(is_used).coordinates(int(is_used.sum()))
        used = np.flatnonzero(is_used)[is_near]
        offsets = coordinates - anchor[used] @ coordinates
        if not offsets[weights[used] > 0].any():  # They are equal, and the shift was rounding.
            return anchor
        offsets /= np.abs(offsets).max()
        products = offsets @ offsets.T
        products /= weights[used] @ products.diagonal()
        closest = np.zeros(round.size)
        closest[used], _ = closest_mean(products, weights[used], self.ridge)
        return closest


def _shift(round: Round, weights: Array, anchor: Array) -> float:
    """Return the distance between the two means, over √(λ f / (n - f)).

    λ stands for the honest variance, and attackers must not be able to raise it much. It is the
    greatest variance under the `anchor`. In few dimensions a solver trims that to a fraction of
    the honest one, so it is raised to what the leaves' spreads imply, if n - f points bear it out.
    """
    if np.array_equal(weights, anchor):
        return 0.0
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
    implied = max(round.points.least_variances, default=0.0) / length / length
    if variance < implied:
        is_near = np.argsort(np.argsort(from_anchor)) < round.honest
        borne_out = cloud.spectral_norm(is_near.astype(float))
        variance = max(variance, min(implied, borne_out))
    squared_unit = variance * round.byzantine / round.honest
    return math.sqrt(squared_shift / squared_unit) if squared_unit else math.inf
