"""Rules that choose clients by their distances from one another."""

from dataclasses import dataclass

import numpy as np

from fedrobust.geometry import Array
from fedrobust.geometry.frame import kth_smallest
from fedrobust.rules.budget import check_whole
from fedrobust.rules.classical.coordinate import mean_around_median
from fedrobust.rules.rule import ClientId, Round, Rule, Verdict


@dataclass(frozen=True)
class MultiKrum(Rule):
    """The mean of the `keep` clients with the least Krum scores, or of n - f for None.

    A score is the sum of squared distances to the n - f - 2 nearest other clients. Krum itself
    keeps one (Blanchard et al., 2017).
    """

    keep: int | None = None

    def __post_init__(self) -> None:
        if self.keep is not None:
            check_whole("keep", self.keep, least=1)

    def least_points(self, attackers: int) -> int:
        return 2 * attackers + 3 if attackers else 1

    def combine(self, round: Round) -> Verdict:
        scores = krum_scores(round.points.pairwise(round.honest), round.attackers)
        chosen = np.argsort(scores, kind="stable")[: self.keep or round.honest]
        return Verdict.uniform(chosen, round.points.size)


@dataclass(frozen=True)
class Bulyan(Rule):
    """Krum picks n - 2f clients, one at a time and scoring the rest afresh. Each coordinate is the
    mean of their n - 4f values nearest to the median (El Mhamdi et al., 2018).
    """

    needs_coordinates = True

    def least_points(self, attackers: int) -> int:
        return 4 * attackers + 3 if attackers else 1

    def combine(self, round: Round) -> Verdict:
        size, attackers = round.points.size, round.attackers
        distances = round.points.pairwise(round.honest)
        chosen = np.zeros(size, bool)
        for _ in range(size - 2 * attackers):
            rest = np.flatnonzero(~chosen)
            chosen[rest[krum_scores(distances[np.ix_(rest, rest)], attackers).argmin()]] = True
        return mean_around_median(round.points.select(chosen), size - 4 * attackers).within(chosen)


@dataclass(frozen=True)
class MoNNA(Rule):
    """The mean of the n - f updates nearest to a `trusted` client's (Farhadkhani et al., 2023).

    `trusted` is an index in `aggregate` and a client id in `Aggregator`. Without one, or if its
    update is rejected, the most central update takes its place.
    """

    trusted: ClientId | None = None

    @property
    def needs_exact_distances(self) -> bool:
        return self.trusted is None

    def combine(self, round: Round) -> Verdict:
        points = round.points
        pivot = None if self.trusted is None else round.point_of(self.trusted)
        if pivot is None:
            pivot = int(kth_smallest(points.pairwise(round.honest), round.honest).argmin())
            distances = points.pairwise(round.honest)[pivot]
        else:
            distances = points.distances_from(pivot, round.honest)
        return Verdict.uniform(np.argsort(distances, kind="stable")[: round.honest], points.size)


def krum_scores(squared_distances: Array, attackers: int) -> Array:
    neighbours = max(len(squared_distances) - attackers - 2, 1)
    return np.asarray(np.sort(squared_distances, axis=1)[:, 1 : neighbours + 1].sum(axis=1))
