"""Rules that choose clients by their distances from one another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.checks import QuorumError, check_whole
from fedrobust.geometry import Array
from fedrobust.geometry.frame import kth_smallest
from fedrobust.rules.classical.coordinate import mean_around_median
from fedrobust.rules.round import ClientId, Round
from fedrobust.rules.rule import Decision, Rule, equal_weights, expanded


@dataclass(frozen=True)
class MultiKrum(Rule):
    """The mean of the `keep` clients with the least Krum scores, or of n - f for None.

    A score is the sum of squared distances to the n - f - 2 nearest other clients. Krum itself
    keeps one (Blanchard et al., 2017).

    Args:
        keep: How many clients to average.

    Raises:
        ValueError: If that is not a whole number of at least 1.

    Examples:
        >>> import fedrobust as fr
        >>> updates = [[1.0], [2.0], [3.0], [4.0], [90.0]]
        >>> fr.aggregate(updates, byzantine=1, rule=MultiKrum()).value.round(2)
        array([2.5])
    """

    keep: int | None = None

    needs_coordinates = False

    def __post_init__(self) -> None:
        if self.keep is not None:
            check_whole("keep", self.keep, least=1)

    def least_updates(self, byzantine: int) -> int:
        return 2 * byzantine + 3 if byzantine else 1

    def combine(self, round: Round, state: Any = None) -> Decision:
        scores = krum_scores(round.points.pairwise(round.honest), round.byzantine)
        chosen = np.argsort(scores, kind="stable")[: self.keep or round.honest]
        return equal_weights(chosen, round.size)


@dataclass(frozen=True)
class Bulyan(Rule):
    """Krum picks n - 2f clients, one at a time and scoring the rest afresh. Each coordinate is the
    mean of their n - 4f values nearest to the median (El Mhamdi et al., 2018).
    """

    def least_updates(self, byzantine: int) -> int:
        return 4 * byzantine + 3 if byzantine else 1

    def combine(self, round: Round, state: Any) -> Decision:
        size = round.size
        attackers = round.byzantine
        distances = round.points.pairwise(round.honest)
        chosen = np.zeros(size, bool)
        for _ in range(size - 2 * attackers):
            rest = np.flatnonzero(~chosen)
            scores = krum_scores(distances[np.ix_(rest, rest)], attackers)
            chosen[rest[scores.argmin()]] = True
        decision = mean_around_median(round.points.select(chosen), size - 4 * attackers)
        return expanded(decision, chosen)


@dataclass(frozen=True)
class MoNNA(Rule):
    """The mean of the n - f updates nearest to a `trusted` client's (Farhadkhani et al., 2023).

    A round in which that client sends nothing raises `QuorumError`.

    Args:
        trusted: An index in `aggregate`, and a client id in `Aggregator`. Without one, or if its
            update is rejected, the most central update takes its place.

    Examples:
        >>> import fedrobust as fr
        >>> updates = [[1.0], [2.0], [3.0], [4.0], [90.0]]
        >>> fr.aggregate(updates, byzantine=1, rule=MoNNA(trusted=0)).value.round(2)
        array([2.5])
    """

    trusted: ClientId | None = None

    needs_coordinates = False

    @property
    def _needs_exact_distances(self) -> bool:
        return self.trusted is None

    def combine(self, round: Round, state: Any = None) -> Decision:
        points = round.points
        if self.trusted is not None and self.trusted not in round._rows():
            raise QuorumError(
                f"the rule needs an update from client {self.trusted!r}, and there is none"
            )
        pivot = None if self.trusted is None else round._rows()[self.trusted]
        if pivot is None:
            pivot = int(kth_smallest(points.pairwise(round.honest), round.honest).argmin())
            distances = points.pairwise(round.honest)[pivot]
        else:
            distances = points.distances_from(pivot, round.honest)
        return equal_weights(np.argsort(distances, kind="stable")[: round.honest], points.size)


def krum_scores(squared_distances: Array, attackers: int) -> Array:
    neighbours = max(len(squared_distances) - attackers - 2, 1)
    return np.asarray(np.sort(squared_distances, axis=1)[:, 1 : neighbours + 1].sum(axis=1))
