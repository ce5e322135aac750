"""Means of samples that are corrupted, heavy-tailed, or both."""

import math
import warnings
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedrobust.checks import CodedWarning
from fedrobust.estimators.reweigh import as_matrix, check_bound, check_eps
from fedrobust.estimators.scales import Namer, Scales, about_scales
from fedrobust.estimators.standardized import Standardized
from fedrobust.geometry import Array
from fedrobust.geometry.cloud import lengths
from fedrobust.rounds.batch import run_batch
from fedrobust.rounds.budget import attackers_among, buckets_for_tails
from fedrobust.rounds.policy import Diagnostics, Policy
from fedrobust.rounds.result import Result
from fedrobust.rounds.run import Memory
from fedrobust.rules.classical.coordinate import Median
from fedrobust.rules.round import Round, restricted
from fedrobust.rules.rule import Decision, Rule, expanded
from fedrobust.rules.spectral import Spectral, find_solver
from fedrobust.solvers import Solver
from fedrobust.solvers.caps import largest_minority
from fedrobust.updates import screen_batch
from fedrobust.updates.foreign import labelled_values, labels_of

_BUCKETS_PER_CORRUPT_SAMPLE = 5
_STRAY_SHARE = 0.05
_PRUNED_SHARE = 0.01
_FAR = 10.0  # times the median distance


def robust_mean(
    samples: ArrayLike,
    *,
    eps: float = 0.1,
    solver: str | Solver = "filter",
    bound: float | None = None,
    seed: int | None = None,
    standardize: bool = False,
) -> Result:
    """Estimate the mean when up to `eps` of the samples are arbitrary.

    With bounded covariance the error is of order sqrt(eps), whatever the dimension. For
    sub-Gaussian data, `solver="mw_subgaussian"` or `"gd_subgaussian"` makes it nearly eps.

    Args:
        samples: An (n, d) array, a data frame, or n numbers. Rows with a gap, NaN or infinity
            are rejected.
        eps: The largest corrupt fraction, below 1/2. The count that it implies is rounded up.
        solver: A solver's name, or a solver.
        bound: The top eigenvalue of the clean samples' covariance, if known.
        seed: Fixes the random choices.
        standardize: Whether to judge the rows in a way that no column's unit can change. Without
            it, distances are Euclidean, and a wide column hides a narrow one's outliers.

    Examples:
        >>> robust_mean([[1, 2], [3, 2], [2, 5], [900, -900]], eps=0.25).value
        array([2., 3.])
    """
    matrix, names = as_table(samples)
    return _warned(estimate(matrix, names, eps, None, solver, bound, seed, standardize)[0])


def heavy_tailed_mean(
    samples: ArrayLike,
    *,
    delta: float = 1e-3,
    eps: float = 0.0,
    solver: str | Solver = "filter",
    seed: int | None = None,
    standardize: bool = False,
) -> Result:
    """Estimate the mean with sub-Gaussian confidence, assuming only a finite covariance.

    The samples are averaged in random buckets, the buckets farthest from the coordinate-wise median
    are pruned, and the rest are reweighed.

    Args:
        samples: An (n, d) array, a data frame, or n numbers. Rows with a gap, NaN or infinity
            are rejected.
        delta: The failure probability to aim for. It takes 8 log(1/delta) samples or more.
        eps: The largest fraction that is corrupt as well, below 1/2.
        solver: A solver's name, or a solver.
        seed: Fixes the random choices.
        standardize: Whether to scale each column robustly before the buckets are judged.

    Examples:
        >>> samples = np.random.default_rng(0).standard_t(2.1, (10_000, 3))
        >>> bool(np.linalg.norm(heavy_tailed_mean(samples, seed=0).value) < 0.1)
        True
    """
    matrix, names = as_table(samples)
    return _warned(
        estimate(matrix, names, eps, check_delta(delta), solver, None, seed, standardize)[0]
    )


def check_delta(delta: Any) -> float:
    if not (isinstance(delta, Real) and 0 < float(delta) < 1):
        raise ValueError(f"delta must be a probability above 0 and below 1, got {delta!r}")
    return float(delta)


def estimate(
    matrix: Array,
    names: Namer,
    eps: float,
    delta: float | None,
    solver: str | Solver,
    bound: float | None,
    seed: int | None,
    standardize: bool,
) -> tuple[Result, Array | None]:
    """Return either mean. If standardized, add the distance of each row that was not rejected."""
    if standardize and bound is not None:
        raise ValueError("bound is in the samples' own units; leave out it or standardize")
    rule: Rule = Spectral(find_solver(solver), check_bound(bound))
    outliers, buckets = attackers_among(len(matrix), check_eps(eps)), len(matrix)
    if delta is not None:
        for_tails = min(buckets_for_tails(delta), len(matrix))
        buckets = min(for_tails + _BUCKETS_PER_CORRUPT_SAMPLE * outliers, len(matrix))
        outliers = min(outliers + math.ceil(_STRAY_SHARE * for_tails), largest_minority(buckets))
        rule = _PrunedByMedian(rule, math.ceil(_PRUNED_SHARE * for_tails))
    batch, rng = screen_batch(matrix, None, outliers), np.random.default_rng(seed)
    rule = Standardized(rule) if standardize else rule
    policy = Policy(outliers, rule, buckets, is_table=True, diagnostics=Diagnostics.SPREAD)
    result, memory = run_batch(
        policy, batch, clients=range(len(matrix)), attackers=outliers, memory=Memory(), rng=rng
    )
    rows = matrix.reshape(len(matrix), -1)
    if not standardize:
        notes = list(about_scales(rows, names)) if outliers else []
        return replace(result, warnings=notes), None
    (scales, distances), weights = memory.state, result.weights
    if result.rejected:
        rows, weights = (np.delete(a, list(result.rejected), axis=0) for a in (rows, weights))
    with np.errstate(over="ignore"):
        if delta is not None:  # The rule saw buckets.
            scales = Scales.of(rows, rows)
            distances = lengths(scales.apply(rows) - scales.apply(result.value))
    notes = list(scales.notes(rows, weights, names))
    far = np.count_nonzero(distances > _FAR * max(np.median(distances), 1))
    if far > outliers > 0:
        alarm = f"{far} rows lie far from the rest, but eps covers only {outliers}; raise it."
        notes.append(CodedWarning("over_budget", alarm))
    return replace(result, warnings=notes), distances


def _warned(result: Result) -> Result:
    for warning in result.warnings:
        if warning.code == "scales_differ":
            warnings.warn(warning, stacklevel=3)
    return result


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
        rest = restricted(round, kept)
        budget = min(round.byzantine, largest_minority(rest.size))
        return expanded(self.rule.combine(replace(rest, byzantine=budget), None), kept)


def as_table(samples: Any) -> tuple[Array, Namer]:
    """Return the samples as floats, and a function that names a column."""
    labels = labels_of(samples)
    is_frame = labels is not None and len(labels) == 2
    for name, dtype in samples.dtypes.items() if is_frame else ():
        if dtype.kind not in "biuf":
            raise TypeError(f"samples must hold real numbers, but column {name!r} is {dtype}")
    matrix = as_matrix(labelled_values(samples) if labels else samples, "samples")
    names = labels[1] if labels and is_frame else range(matrix[0].size)
    return matrix if matrix.dtype.kind == "f" else matrix.astype(
        float
    ), lambda c: f"column {names[c]!r}"
