"""Means of samples that are corrupted, heavy-tailed, or both."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedrobust.estimators.reweigh import as_matrix, check_bound, check_eps
from fedrobust.geometry import Array
from fedrobust.rounds.budget import attackers_among, buckets_for_tails
from fedrobust.rounds.result import Result
from fedrobust.rounds.run import run_round
from fedrobust.rules.classical.coordinate import Median
from fedrobust.rules.registry import find_solver
from fedrobust.rules.rule import Decision, Round, Rule, expanded
from fedrobust.rules.spectral import Spectral
from fedrobust.solvers import Solver
from fedrobust.solvers.caps import largest_minority
from fedrobust.updates import screen_batch

_BUCKETS_PER_CORRUPT_SAMPLE = 5
_STRAY_SHARE = 0.05
_PRUNED_SHARE = 0.01


def robust_mean(
    samples: ArrayLike,
    *,
    eps: float = 0.1,
    solver: str | Solver = "filter",
    bound: float | None = None,
    seed: int | None = None,
) -> Result:
    """Estimate the mean when up to `eps` of the samples are arbitrary.

    With bounded covariance the error is of order sqrt(eps), whatever the dimension. For
    sub-Gaussian data, `solver="mw_subgaussian"` or `"gd_subgaussian"` makes it nearly eps.

    Args:
        samples: An (n, d) array, or n numbers. Rows with NaN or infinity are rejected.
        eps: The largest corrupt fraction, below 1/2. The count that it implies is rounded up.
        solver: A solver's name, or a solver.
        bound: The top eigenvalue of the clean samples' covariance, if known.
        seed: Fixes the random choices.

    >>> robust_mean([[1, 2], [3, 2], [2, 5], [900, -900]], eps=0.25).value
    array([2., 3.])
    """
    rule = Spectral(find_solver(solver), check_bound(bound))
    matrix = _as_samples(samples)
    return _estimate(matrix, rule, attackers_among(len(matrix), check_eps(eps)), len(matrix), seed)


def heavy_tailed_mean(
    samples: ArrayLike,
    *,
    delta: float = 1e-3,
    eps: float = 0.0,
    solver: str | Solver = "filter",
    seed: int | None = None,
) -> Result:
    """Estimate the mean with sub-Gaussian confidence, assuming only a finite covariance.

    The samples are averaged in random buckets, the buckets farthest from the coordinate-wise median
    are pruned, and the rest are reweighed.

    Args:
        samples: An (n, d) array, or n numbers. Rows with NaN or infinity are rejected.
        delta: The failure probability to aim for. It takes 8 log(1/delta) samples or more.
        eps: The largest fraction that is corrupt as well, below 1/2.
        solver: A solver's name, or a solver.
        seed: Fixes the random choices.

    >>> samples = np.random.default_rng(0).standard_t(2.1, (10_000, 3))
    >>> bool(np.linalg.norm(heavy_tailed_mean(samples, seed=0).value) < 0.1)
    True
    """
    if not (isinstance(delta, Real) and 0 < delta < 1):
        raise ValueError(f"delta must be a probability above 0 and below 1, got {delta!r}")
    chosen = find_solver(solver)
    matrix = _as_samples(samples)
    corrupt = attackers_among(len(matrix), check_eps(eps))
    for_tails = min(buckets_for_tails(delta), len(matrix))
    buckets = min(for_tails + _BUCKETS_PER_CORRUPT_SAMPLE * corrupt, len(matrix))
    strays = min(corrupt + math.ceil(_STRAY_SHARE * for_tails), largest_minority(buckets))
    rule = _PrunedByMedian(Spectral(chosen), math.ceil(_PRUNED_SHARE * for_tails))
    return _estimate(matrix, rule, strays, buckets, seed)


@dataclass(frozen=True)
class _PrunedByMedian(Rule):
    """Drops the points farthest from the coordinate-wise median before the rule runs."""

    rule: Rule
    pruned: int

    def combine(self, round: Round, state: Any) -> Decision:
        distances = round.points.distances_to(Median().combine(round, None).value)
        kept = np.ones(round.size, bool)
        kept[np.argsort(-distances)[: min(self.pruned, round.byzantine)]] = False
        # What was pruned may have been honest, so the budget stays.
        rest = replace(round, points=round.points.select(kept), counts=round.counts[kept])
        budget = min(round.byzantine, largest_minority(rest.size))
        return expanded(self.rule.combine(replace(rest, byzantine=budget), None), kept)


def _as_samples(samples: ArrayLike) -> Array:
    matrix = as_matrix(samples, "samples")
    return matrix if matrix.dtype.kind == "f" else matrix.astype(float)


def _estimate(matrix: Array, rule: Rule, outliers: int, buckets: int, seed: int | None) -> Result:
    batch, rng = screen_batch(matrix, None, outliers), np.random.default_rng(seed)
    return run_round(rule, batch, attackers=outliers, buckets=buckets, rng=rng)[0]
