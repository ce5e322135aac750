"""Multi-metrics."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.checks import check_real
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision, Rule


@dataclass(frozen=True)
class MultiMetrics(Rule):
    """The mean of the updates that three kinds of distance find most usual (Huang et al., 2023).

    Each update has a vector t of its summed cosine, L1 and Euclidean distances to the others. Its
    score is tᵀC⁻¹t, where C is the covariance of those vectors.

    Args:
        share: The share of the updates to average, rounded down, but at least one.

    Raises:
        ValueError: If the share is not above 0 and at most 1.

    Examples:
        >>> import fedrobust as fr
        >>> updates = [[1.0], [2.0], [3.0], [4.0], [90.0]]
        >>> fr.aggregate(updates, byzantine=1, rule=MultiMetrics()).value
        array([3.])
    """

    share: float = 0.3

    def __post_init__(self) -> None:
        check_real("share", self.share, above=0, most=1)

    def combine(self, round: Round, state: Any) -> Decision:
        from scipy.spatial.distance import pdist, squareform  # Slow to import.

        # The scores do not depend on any distance's unit, and this one keeps them finite.
        rows = round.updates / float(np.abs(round.updates).max() or 1)
        sums = [(1 - round.cosines).sum(axis=1)]
        for metric in ("cityblock", "euclidean"):
            sums.append(squareform(pdist(rows, metric)).sum(axis=1))
        distances = np.column_stack(sums)
        distances[:, 0] *= distances[:, 0].max() > 1e-9  # Updates of one direction differ by noise.
        distances /= np.where(distances.any(axis=0), np.abs(distances).max(axis=0), 1)
        precision = np.linalg.pinv(np.cov(distances, rowvar=False, ddof=0), 1e-12, hermitian=True)
        scores = np.vecdot(distances @ precision, distances)
        lowest = np.argsort(scores, kind="stable")[: max(int(self.share * round.size + 1e-9), 1)]
        return Decision(np.isin(np.arange(round.size), lowest))
