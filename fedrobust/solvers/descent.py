"""The bookkeeping that downweighting solvers share: the budget, and which iterates to return."""

import math
from bisect import bisect_left

import numpy as np

from fedrobust.geometry import Array, Cloud

BOUND_SLACK = 1.5
_PLAUSIBLE = 2.0
_PENALTY = 1.5
_MOST_PATIENT_POINTS = 256
_SLOW_STRIDE = 1 / 2
_ROUNDING = 1e-9
# Above this eps, even the best iterate may have lost so many honest points that none is sure.
_NEARLY_HALF = 0.44


class Descent:
    """A path of shrinking weights that ends when 2 eps of the weight is gone, or `bound` is met.

    While the variance is well above the honest one, a step takes more weight from attackers than
    from honest points. They have only eps to lose, so some iterate has a small variance.
    No step removes more than `stride` times eps, so that the path does not jump over the best one.
    """

    def __init__(self, cloud: Cloud, eps: float, bound: float | None, stride: float) -> None:
        self._cloud = cloud
        self._eps = eps
        self._stride = stride * eps
        self._has_bound = bound is not None
        self._enough = BOUND_SLACK * (bound or 0.0)
        self._least = np.inf
        self._path: list[tuple[float, Array]] = []
        self._visit(cloud.prior)

    @property
    def continues(self) -> bool:
        return self.axis.variance > self._enough and self._allowance > _ROUNDING * self._eps

    def lowered_by(self, scores: Array) -> Array:
        """Return w (1 - τ / max τ), or if that is slow, repeat it until Σ w τ has halved."""
        lowered = self.weights * survival(self.weights, scores)
        if self.is_slow(lowered):
            return one_dimensional_filter(self.weights, scores, self.weights @ scores / 2)
        return np.asarray(lowered)

    def is_slow(self, lowered: Array) -> bool:
        """Whether the points are many, and this step takes so little that it needs help."""
        if len(lowered) <= _MOST_PATIENT_POINTS:
            return False
        return bool(self._total - lowered.sum() < _SLOW_STRIDE * min(self._allowance, self._stride))

    def step_towards(self, lowered: Array) -> None:
        """Move to the `lowered` weights, or as far as one stride and the budget allow."""
        removal = self.weights - lowered
        allowed = min(self._allowance, self._stride)
        self._visit(self.weights - removal * min(1.0, allowed / float(removal.sum())))

    def result(self) -> Array:
        """With a bound, return the iterate that the theorems speak of. Without, hedge."""
        if self._has_bound:
            return self._best
        costs, shares = zip(*self._path, strict=True)
        return blend(np.array(costs), np.array(shares))

    @property
    def _allowance(self) -> float:
        return self._total - (1 - 2 * self._eps)

    def _visit(self, weights: Array) -> None:
        self.weights, self._total = weights, float(weights.sum())
        self.axis = self._cloud.top_axis(weights)
        if self._has_bound:
            if self.axis.variance < self._least:
                self._least, self._best = self.axis.variance, weights
            return
        shares = weights / self._total
        cost = float(implausibility(self.axis.variance, shares, self._cloud.prior, self._eps))
        # An iterate that is out of the running stays out, so long paths take little memory.
        self._path = [entry for entry in self._path if entry[0] < _PLAUSIBLE * cost]
        self._path.append((cost, shares))


def chosen(path: Array, variances: Array, prior: Array, eps: float) -> Array:
    """Return what `Descent.result` would without a bound, given every iterate at once."""
    shares = path / path.sum(axis=1, keepdims=True)
    return blend(implausibility(variances, shares, prior, eps), shares)


def implausibility(variance: float | Array, shares: Array, prior: Array, eps: float) -> Array:
    """Charge the variance for the weight given up, since trimming honest points lowers it too.

    From eps = 1/3 on, the path can end on the attackers alone, and they can have no variance at
    all. So the variance is also divided by how much of their weight the honest points surely kept.
    """
    ratios = shares / prior
    greatest = ratios.max(axis=-1)
    penalty = greatest**_PENALTY
    least_kept = (1 - eps * greatest) / (1 - eps)
    is_charged_enough = np.all(least_kept * penalty >= 1)  # always, up to eps = 0.31
    if is_charged_enough or eps > _NEARLY_HALF:
        return np.asarray(variance * penalty)
    kept = surely_kept(ratios, prior, eps)
    penalty = np.maximum(penalty, 1 / np.maximum(kept, _ROUNDING))
    return np.where(kept > _ROUNDING, variance * penalty, np.inf)


def surely_kept(ratios: Array, prior: Array, eps: float) -> Array:
    """Return the mean ratio of share to prior, without the eps of the prior that has the most."""
    order = np.argsort(-ratios, axis=-1)
    masses = prior[order]
    honest = np.clip(np.cumsum(masses, axis=-1) - eps, 0, masses)
    return np.asarray((np.take_along_axis(ratios, order, -1) * honest).sum(axis=-1) / (1 - eps))


def blend(costs: Array, shares: Array) -> Array:
    """Average the iterates by how far their implausibility is below twice the least.

    Any one iterate can be steered: attackers who sit inside the honest tail make the other tail
    look guilty. The average hedges between the explanations that fit the data.
    """
    if not costs.min():
        return np.asarray(shares[costs.argmin()])
    votes = np.maximum(_PLAUSIBLE - costs / costs.min(), 0)
    return np.asarray(votes @ shares)


def survival(weights: Array, scores: Array) -> Array:
    """Return 1 - score / max score, the maximum taken over points that still have weight."""
    live_scores = np.where(weights, scores, 0.0)
    return np.asarray(1 - live_scores / live_scores[live_scores.argmax()])


def one_dimensional_filter(weights: Array, scores: Array, goal: float) -> Array:
    """Return w (1 - τ / max τ)^t for the least whole t that brings Σ w τ down to `goal`."""
    factors = survival(weights, scores)
    if (once := weights * factors) @ scores <= goal:
        return np.asarray(once)
    # τ (1 - τ / max τ)^t is at most max τ / (e t), which bounds the search.
    most = math.ceil(min(scores[weights > 0].max() * weights.sum() / goal, 2.0**62))
    power = bisect_left(range(most), True, key=lambda t: (weights * factors**t) @ scores <= goal)
    return np.asarray(weights * factors**power)
