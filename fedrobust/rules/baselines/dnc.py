"""Divide and conquer."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.checks import check_whole
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision, Rule


@dataclass(frozen=True)
class DnC(Rule):
    """The mean of those who are among the n - f nearest to the centre along the top singular
    vector, in each of `draws` samples of `coordinates` (Shejwalkar and Houmansadr, 2021).

    If nobody passes every draw, those who pass most are kept.

    Args:
        coordinates: How many coordinates each draw samples.
        draws: How many samples are drawn.

    Raises:
        ValueError: If either is not a whole number of at least 1.

    Examples:
        >>> import fedrobust as fr
        >>> updates = [[1.0], [2.0], [3.0], [4.0], [90.0]]
        >>> fr.aggregate(updates, byzantine=1, rule=DnC()).value.round(2)
        array([2.5])
    """

    coordinates: int = 10_000
    draws: int = 5

    def __post_init__(self) -> None:
        check_whole("coordinates", self.coordinates, least=1)
        check_whole("draws", self.draws, least=1)

    def combine(self, round: Round, state: Any) -> Decision:
        dimension = round.updates.shape[1]
        passes = np.zeros(round.size)
        for _ in range(self.draws if dimension > self.coordinates else 1):
            drawn = round.rng.choice(dimension, min(self.coordinates, dimension), replace=False)
            sample = round.updates[:, drawn].astype(float)
            sample /= np.abs(sample).max() or 1
            sample -= sample.mean(axis=0)
            if round.size <= len(drawn):
                offsets = np.linalg.eigh(sample @ sample.T)[1][:, -1]
            else:
                offsets = sample @ np.linalg.eigh(sample.T @ sample)[1][:, -1]
            passes[np.argsort(np.abs(offsets), kind="stable")[: round.honest]] += 1
        return Decision(weights=passes == passes.max())
