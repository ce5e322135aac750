"""Keeping a leaf that varies widely from hiding an attack on the others.

A *tail* is one band of leaves with all the narrower bands; tail 0 is the whole model. The rule
decides on one distance that adds up some tails, each in units of its honest variance. If its
weights leave a tail too spread out, that tail counts for more, and the rule decides again.
docs/weighing.md says why.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fedrobust.geometry import Array
from fedrobust.geometry.bands import Band, BandedPoints
from fedrobust.rounds.reference import MOST_POINTS, closest_mean
from fedrobust.rounds.shift import shift
from fedrobust.rules.rule import Decision, Round, Rule, decide, expanded, restricted
from fedrobust.solvers import SOLVERS, solve
from fedrobust.solvers.caps import cap_sizes
from fedrobust.solvers.prune import prune

_HIDDEN_SHARE = 1 / 3  # A tail with more of the last one's variance is seen well enough in that.
_MOST_EXCESS = 1.5  # times the excess variance of the tails that count already
_BOOST = 3.0  # how much more a tail counts each time that it is left too spread out
_ATTEMPTS = 4
# In units of the error bound, from the aggregate that plain distances give:
_USUAL_SHIFT = 1.75  # beyond this, the weights are drawn back towards it
_MOST_SHIFT = 2.75  # if that leaves more, plain distances decide
_RIDGES = (1, 0.3, 0.1, 0.03, 0.01)  # how closely the weights are held meanwhile, in turn
_LARGEST = 1e300


@dataclass(frozen=True)
class Balanced(Rule):
    """Runs a rule on balanced distances. It ends in a solver, with or without history."""

    rule: Rule

    def combine(self, round: Round, state: Any) -> Decision:
        points = round.points
        if not (isinstance(points, BandedPoints) and round.byzantine):
            return decide(self.rule, round, state)
        tails = _Tails(round, points)
        if len(tails) == 1:
            return decide(self.rule, round, state)

        boosts = {0: 1.0}
        boosts[tails.narrowest_half] = _BOOST  # Most of the model always counts.
        for attempt in range(1, _ATTEMPTS + 1):
            decision = self._decide(tails, boosts, state)
            if attempt == _ATTEMPTS:
                break
            excesses = tails.excesses(decision.weights)
            worst = int(excesses.argmax())
            if excesses[worst] <= _MOST_EXCESS * excesses[list(boosts)].min():
                break
            boosts[worst] = _BOOST * boosts.get(worst, max(boosts.values()))
        if len(boosts) == 1:
            return decision
        return tails.held_to_the_whole(decision) or decide(self.rule, round, state)

    def _decide(self, tails: "_Tails", boosts: dict[int, float], state: Any) -> Decision:
        round = tails.round
        if len(boosts) == 1:
            return decide(self.rule, round, state)
        kept = tails.near(list(boosts), self.rule.least_updates(round.byzantine))
        decision = decide(self.rule, restricted(tails.summed(boosts), kept), state)
        return replace(expanded(decision, kept), _spectral_norm=None)


class _Tails:
    """A round's tails. The first holds every band, and each later one lacks the widest."""

    def __init__(self, round: Round, points: BandedPoints) -> None:
        floors = np.array([_least_variance(band, round.size) for band in points.bands])
        self.round = round
        self._banded = points
        self._masks = _bands_by_tail(floors)
        self._floors = (self._masks * floors).max(axis=1)
        self._points = [points, *(points.weighted(mask, round.honest) for mask in self._masks[1:])]
        self._solved: dict[int, tuple[Array, float]] = {}

    def __len__(self) -> int:
        return len(self._masks)

    @property
    def narrowest_half(self) -> int:
        """The last tail that holds half of the model's values."""
        sizes = self._masks @ [band.dimension for band in self._banded.bands]
        return int(np.flatnonzero(2 * sizes >= sizes[0])[-1])

    def solved(self, tail: int) -> tuple[Array, float]:
        """Return the filter's weights on that tail alone, and the variance under them."""
        if tail not in self._solved:
            budget = self.round.byzantine
            masses = cap_sizes(self.round.counts, budget)
            points = self._points[tail]
            self._solved[tail] = solve(
                points, masses, budget, SOLVERS["filter"], None, self.round.rng
            )
        return self._solved[tail]

    def honest_variance(self, tail: int) -> float:
        """In few dimensions, trimming leaves far less than the honest variance; hence the floor."""
        _, left = self.solved(tail)
        return float(min(max(left, self._floors[tail]), _LARGEST))

    def held_to_the_whole(self, decision: Decision) -> Decision | None:
        """Keep the error bound of the whole model, or return None if these weights cannot.

        Attackers can make a narrow tail look narrower still, and then hide in the wide bands.
        """
        weights = self._drawn_back(decision.weights)
        if weights is None:
            return None
        if decision._anchor is None:
            return replace(decision, weights=weights)
        anchor = self._drawn_back(decision._anchor)
        return replace(decision, weights=weights, _anchor=anchor)

    def _drawn_back(self, weights: Array) -> Array | None:
        """Shift weight only among those who have some, so that no narrow tail is opened up."""
        plain, _ = self.solved(0)
        usual_variance = self.honest_variance(0)
        closest = weights
        moved = shift(self.round, weights, plain, usual_variance)
        for ridge in _RIDGES:
            if moved <= _USUAL_SHIFT or self.round.size > MOST_POINTS:
                break
            closest = _closest(self.round, weights, plain, ridge)
            moved = shift(self.round, closest, plain, usual_variance)
        return closest if moved <= _MOST_SHIFT else None

    def excesses(self, weights: Array) -> Array:
        """Return each tail's variance under the weights, as a multiple of its honest one."""
        excesses = np.ones(len(self))
        for tail, points in enumerate(self._points):
            variance = points.spectral_norm(weights, self.round.rng)
            if variance > _MOST_EXCESS * self._floors[tail]:
                excesses[tail] = max(1, variance / self.honest_variance(tail))
        return excesses

    def summed(self, boosts: dict[int, float]) -> Round:
        """Return the round with distances that add up these tails, each times its boost."""
        unit = self.honest_variance(0)
        factors = [
            min(boost * unit / self.honest_variance(tail), _LARGEST)
            for tail, boost in boosts.items()
        ]
        by_band = factors @ self._masks[list(boosts)]
        return replace(self.round, points=self._banded.weighted(by_band, self.round.honest))

    def near(self, tails: list[int], least: int) -> Array:
        """A point that is far in only some tails may be honest, so it must not spend the budget.

        Return which points are not of that kind, or all if fewer than `least` would be left.
        """
        is_near = np.array([prune(self._points[tail], self.round.byzantine) for tail in tails])
        kept = np.asarray(is_near.all(axis=0) | ~is_near.any(axis=0))
        return kept if kept.sum() >= least else np.ones_like(kept)


def _closest(round: Round, weights: Array, target: Array, ridge: float) -> Array:
    """Return weights near these, whose mean is nearer to that under the `target` weights."""
    used = np.flatnonzero((weights > 0) | (target > 0))
    is_near, coordinates = round.points.select((weights > 0) | (target > 0)).coordinates(len(used))
    used = used[is_near]
    offsets = coordinates - target[used] @ coordinates
    offsets /= np.abs(offsets).max()
    products = offsets @ offsets.T
    products /= weights[used] @ products.diagonal()
    closest = np.zeros(round.size)
    closest[used], _ = closest_mean(products, weights[used], ridge)
    return closest


def _least_variance(band: Band, size: int) -> float:
    """Return the top eigenvalue that the band's spread gives if no direction is preferred."""
    fewer, more = sorted((band.dimension, size))
    # A median of squared differences is twice the trace, but in few dimensions it falls short.
    trace = band.spread * (1 + 4 / band.dimension) / 2
    return trace / fewer * (1 + math.sqrt(fewer / more)) ** 2


def _bands_by_tail(variances: Array) -> Array:
    """Return for each tail which bands it holds."""
    remaining = np.cumsum(variances[::-1])[::-1]
    starts = [0]
    for start, variance in enumerate(remaining):
        if 0 < variance < _HIDDEN_SHARE * remaining[starts[-1]]:
            starts.append(start)
    return np.asarray(np.arange(len(variances)) >= np.array(starts)[:, None], float)
