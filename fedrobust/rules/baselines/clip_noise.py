"""Clipping with noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.checks import check_real
from fedrobust.rules.rule import Decision, Round, Rule


@dataclass(frozen=True)
class ClipNoise(Rule):
    """Clip each update to `radius`, average, and add normal noise (Sun et al., 2019).

    The default radius is the median length. The noise's deviation is `noise` times the radius.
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
