"""SignGuard."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.checks import check_real
from fedrobust.rules.baselines.clip_noise import clipped_mean, median_length
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision, Rule


@dataclass(frozen=True)
class SignGuard(Rule):
    """The clipped mean of the updates with a usual length and usual signs (Xu et al., 2022).

    By signs, the larger of two k-means clusters is usual. If no update passes both tests, the
    lengths alone decide.

    Args:
        shortest: The least usual length, as a multiple of the median; from 0 to 1.
        longest: The greatest usual length, likewise; at least 2.
        share: The share of the coordinates on which signs are counted, drawn at random.

    Raises:
        ValueError: If a setting is out of its range.

    Examples:
        >>> import fedrobust as fr
        >>> updates = [[1.0], [2.0], [3.0], [4.0], [90.0]]
        >>> fr.aggregate(updates, byzantine=1, rule=SignGuard()).value.round(2)
        array([2.25])
    """

    shortest: float = 0.1
    longest: float = 3.0
    share: float = 0.1

    def __post_init__(self) -> None:
        check_real("shortest", self.shortest, least=0, most=1)
        check_real("longest", self.longest, least=2)
        check_real("share", self.share, above=0, most=1)

    def combine(self, round: Round, state: Any) -> Decision:
        median = median_length(round)
        lengths = round.lengths
        is_sized = (self.shortest * median <= lengths) & (lengths <= self.longest * median)
        dimension = round.updates.shape[1]
        drawn = round.rng.choice(dimension, max(1, int(self.share * dimension)), replace=False)
        signs = np.sign(round.updates[:, drawn])
        shares = np.column_stack([(signs == sign).mean(axis=1) for sign in (1, 0, -1)])
        chosen = is_sized & _larger_cluster(shares)
        return clipped_mean(round, chosen if chosen.any() else is_sized, median, noise=0)


def _larger_cluster(points: Any) -> Any:
    """Start from the point farthest from the mean, and the one farthest from that."""
    from scipy.cluster.vq import kmeans2  # Slow to import.

    first = points[((points - points.mean(axis=0)) ** 2).sum(axis=1).argmax()]
    second = points[((points - first) ** 2).sum(axis=1).argmax()]
    if (first == second).all():
        return np.ones(len(points), bool)
    _, labels = kmeans2(points, np.array([second, first]), minit="matrix")
    return labels == np.bincount(labels).argmax()
