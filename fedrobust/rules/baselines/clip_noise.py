"""Clipping with noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.checks import check_real
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision, Rule


@dataclass(frozen=True)
class ClipNoise(Rule):
    """Clip each update to `radius`, average, and add normal noise (Sun et al., 2019).

    Args:
        radius: The greatest length that is left. The default is each round's median length.
        noise: The noise's standard deviation, as a share of the radius.

    Raises:
        ValueError: If the radius is not positive, or the noise is negative.

    Examples:
        >>> import fedrobust as fr
        >>> updates = [[1.0], [2.0], [3.0], [4.0], [90.0]]
        >>> fr.aggregate(updates, byzantine=1, rule=ClipNoise(radius=5, noise=0)).value.round(2)
        array([3.])
    """

    radius: float | None = None
    noise: float = 0.001

    def __post_init__(self) -> None:
        check_real("noise", self.noise, least=0)
        if self.radius is not None:
            check_real("radius", self.radius, above=0)

    def combine(self, round: Round, state: Any) -> Decision:
        radius = self.radius or median_length(round)
        return clipped_mean(round, np.ones(round.size, bool), radius, self.noise)


def median_length(round: Round) -> float:
    # The mean of the middle two could overflow.
    lengths = np.sort(round.lengths).clip(max=np.finfo(float).max)
    return float(lengths[(round.size - 1) // 2] / 2 + lengths[round.size // 2] / 2)


def clipped_mean(round: Round, chosen: Any, radius: float, noise: float) -> Decision:
    """Return the noisy mean of the `chosen` updates, each shortened to at most `radius`."""
    factors = np.divide(
        radius, round.lengths, out=np.ones(round.size), where=round.lengths > radius
    )
    pulls = chosen * factors / chosen.sum()
    value = round.weighted_sum(pulls)
    if noise:
        value = value + noise * radius * round.rng.standard_normal(len(value), value.dtype)
    return Decision(pulls if pulls.any() else chosen, value=value)
