"""Keeping a leaf that varies widely from hiding an attack on the others."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.checks import check_real
from fedrobust.geometry import Array
from fedrobust.geometry.bands import BandedPoints
from fedrobust.rules.round import Round, moved, restricted
from fedrobust.rules.rule import Decision, expanded
from fedrobust.rules.spectral import Spectral
from fedrobust.rules.steps import Rest, Reweighing
from fedrobust.solvers.prune import prune

_FILTER = Spectral("filter")
_LARGEST = 1e300


@dataclass(frozen=True)
class Balance(Reweighing):
    """A step that rescales the leaves' distances, so that narrow leaves count beside wide ones.

    It forms nested subsets of the leaves, each without the widest of the one before. The rest of
    the chain sees a sum of squared distances, each in units of its subset's honest variance: that
    in the whole model, and that in the narrowest subset with half of the values. Attackers can
    make a subset look narrower than it is, so put `LimitShift` before this step.

    Args:
        boost: How much more that subset counts than the whole model. Each subset also has this
            many times less variance than the one before.
        excess: If the filter leaves some subset this much more spread out than those that count,
            it counts `boost` times more.

    Raises:
        ValueError: If a setting is not above 1.

    Examples:
        >>> import fedrobust as fr
        >>> updates = [{"w": 1 + n / 100, "var": 1e6 * (n - 2) ** 3} for n in range(5)]
        >>> updates[2]["w"] = -50.0
        >>> rule = fr.rules.chain(Balance(), Spectral("filter"))
        >>> fr.aggregate(updates, byzantine=1, rule=rule).verdicts[2].kept
        0.0
    """

    boost: float = 3.0
    excess: float = 1.5

    _hides_coordinates = True

    def __post_init__(self) -> None:
        check_real("boost", self.boost, above=1)
        check_real("excess", self.excess, above=1)

    def combine(self, round: Round, rest: Rest, state: Any) -> Decision:
        if not (isinstance(round.points, BandedPoints) and round.byzantine):
            return rest(round)
        subsets = _Subsets(round, round.points, self.boost)
        least = rest.least_updates(round.byzantine)
        boosts = {0: 1.0} | {subsets.narrowest_half: self.boost}
        balanced, is_near = subsets.summed(boosts, least)
        for _ in range(len(subsets) if len(subsets) > 1 else 0):
            weights = expanded(_FILTER.combine(balanced, None), is_near).weights
            excesses = subsets.excesses(weights, self.excess)
            worst = int(excesses.argmax())
            if excesses[worst] <= self.excess * excesses[list(boosts)].min():
                break
            boosts[worst] = self.boost * boosts.get(worst, max(boosts.values()))
            balanced, is_near = subsets.summed(boosts, least)
        return expanded(rest(balanced), is_near)


class _Subsets:
    """Nested subsets of the bands. The first holds all, and each later one lacks the widest."""

    def __init__(self, round: Round, points: BandedPoints, ratio: float) -> None:
        floors = np.array(points.least_variances)
        self._round = round
        self._banded = points
        self._masks = _nested(floors, ratio)
        self._floors = (self._masks * floors).max(axis=1)
        narrower = (points.weighted(mask, round.honest) for mask in self._masks[1:])
        self._rounds = [round, *(moved(round, own) for own in narrower)]

    def __len__(self) -> int:
        return len(self._masks)

    @property
    def narrowest_half(self) -> int:
        """The last subset that holds half of the model's values."""
        sizes = self._masks @ [band.dimension for band in self._banded.bands]
        return int(np.flatnonzero(2 * sizes >= sizes[0])[-1])

    def excesses(self, weights: Array, least: float) -> Array:
        """Return each subset's variance over its honest one, or 1 if that is surely below least."""
        excesses = np.ones(len(self))
        for subset, round in enumerate(self._rounds):
            variance = round.points.spectral_norm(weights, round.rng)
            if variance > least * self._floors[subset]:
                excesses[subset] = max(1, variance / self._honest_variance(subset))
        return excesses

    def summed(self, boosts: dict[int, float], least: int) -> tuple[Round, Array]:
        """Return the round whose distances add these subsets up, and which points it has.

        A point that is far in only some subsets may be honest, so it must not spend the budget.
        It is left out, unless fewer than `least` would remain.
        """
        round = self._round
        if len(boosts) == 1:
            return round, np.ones(round.size, bool)
        unit = self._honest_variance(0)
        factors = [
            min(boost * unit / self._honest_variance(subset), _LARGEST)
            for subset, boost in boosts.items()
        ]
        points = self._banded.weighted(factors @ self._masks[list(boosts)], round.honest)
        is_near = np.array([prune(self._rounds[own].points, round.byzantine) for own in boosts])
        kept = is_near.all(axis=0) | ~is_near.any(axis=0)
        kept |= kept.sum() < least
        return restricted(moved(round, points), kept), kept

    def _honest_variance(self, subset: int) -> float:
        """In few dimensions, trimming leaves far less than the honest variance; hence the floor."""
        round = self._rounds[subset]
        left = round.points.spectral_norm(_FILTER.combine(round, None).weights, round.rng)
        return float(min(max(left, self._floors[subset]), _LARGEST))


def _nested(variances: Array, ratio: float) -> Array:
    """Return for each subset which bands it holds."""
    remaining = np.cumsum(variances[::-1])[::-1]
    starts = [0]
    for start, variance in enumerate(remaining):
        if 0 < variance < remaining[starts[-1]] / ratio:
            starts.append(start)
    return np.asarray(np.arange(len(variances)) >= np.array(starts)[:, None], float)
