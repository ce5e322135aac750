"""A rule that gives the same weights in any units. docs/how-it-works.md explains each step."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtri

from fedrobust.estimators.scales import Scales
from fedrobust.estimators.whitening import Whitening, robust_whitening
from fedrobust.geometry import Array, Points, StackedRows
from fedrobust.geometry.cloud import squared_lengths
from fedrobust.geometry.frame import kth_smallest
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision, Rule
from fedrobust.rules.spectral import Spectral, find_solver
from fedrobust.solvers import Solver, solve
from fedrobust.solvers.descent import BOUND_SLACK

_MOST_FITTED_ROWS = 20_000
_MOST_WHITENED_COLUMNS = 500
_FALSE_ALARMS = 1e-4  # the share of clean normal rows beyond the cut-off
_IMPLAUSIBLE = 0.1
_ENOUGH_ROWS_PER_COLUMN = 500
_SPARED = 1.25  # Rows beyond the budget keep most of their weight.
_FAR_EVENT = 8.0
_STEEPNESS = 12
_NEGLIGIBLE = 1e-9
_MODERATE = 1e50


class Findings(NamedTuple):
    """The columns' scales, and each point's distance in robust standard deviations."""

    scales: Scales
    distances: Array


@dataclass(frozen=True)
class Standardized(Rule):
    """Runs a rule on scaled columns. A solver gets them whitened too, if the rows are enough."""

    rule: Rule

    def combine(self, round: Round, state: Any) -> Decision:
        rows = round.points.rows.stacked().take(slice(None))
        sample: Any = slice(None)
        if round.size > _MOST_FITTED_ROWS:
            sample = round.rng.choice(round.size, _MOST_FITTED_ROWS, replace=False)
        with np.errstate(over="ignore"):
            scales = Scales.of(rows[sample], rows)
            scaled = scales.apply(rows)
        width = np.count_nonzero(~scales.is_tied)
        can_whiten = width <= _MOST_WHITENED_COLUMNS and round.honest > 2 * width + 2
        if isinstance(self.rule, Spectral) and round.byzantine and can_whiten:
            solver = find_solver(self.rule.solver)
            weights, squares = _whitened(round, scaled, scales.is_tied, sample, solver)
            weights = weights / weights.sum()
            variance = _unscaled_variance(scaled, weights, scales)
            if variance is not None:
                round.points.note_variance(weights, variance)
        else:
            weights = self.rule.combine(
                replace(round, points=Points(StackedRows(scaled))), None
            ).weights
            squares = squared_lengths(scaled - weights @ scaled)
        return Decision(weights, state=Findings(scales, np.sqrt(squares)))


def _whitened(
    round: Round, scaled: Array, is_tied: Array, sample: Any, solver: Solver
) -> tuple[Array, Array]:
    """Return the weights and the squared distances."""
    events = np.abs(scaled[:, is_tied]).max(axis=1, initial=0) / _FAR_EVENT
    rows = scaled[:, ~is_tied] if is_tied.any() else scaled
    fitted, width = rows[sample], rows.shape[1]
    keep = len(fitted) * round.honest // round.size

    def tapered(squares: Array, cut_off: float) -> tuple[Array, Array]:
        squares = np.maximum(squares, cut_off * events**2 * (events > 0.5))
        cut_off = max(cut_off, _SPARED * float(kth_smallest(squares, round.honest)))
        masses = 1 / (1 + (squares / cut_off).clip(max=1e9) ** _STEEPNESS)
        return masses * (masses > _NEGLIGIBLE), squares

    def beyond(share: float) -> float:
        """Hotelling's distribution allows for the error of the fit."""
        return float(width * keep / (keep - width) * fdtri(width, keep - width, 1 - share))

    if not width:
        return tapered(np.zeros(round.size), _FAR_EVENT**2)
    white = robust_whitening(fitted, keep).apply(rows)
    masses, squares = tapered(squared_lengths(white), beyond(_FALSE_ALARMS))
    # Even clean rows add this much variance, since the fit has left some out.
    bound = 1 + (np.sqrt(len(fitted) - keep) + np.sqrt(width)) ** 2 / (keep - width)
    budget = round.byzantine - (round.size - masses.sum())
    if budget > 0 and _top_variance(white, masses) > BOUND_SLACK * bound:
        # Rows that are each near enough pull together, which is what a solver finds.
        near, enough = masses > 0, bound / BOUND_SLACK
        points = Points(StackedRows(white[near]))
        masses[near] = solve(points, masses[near], budget, solver, enough, round.rng)[0]
    elif keep < _ENOUGH_ROWS_PER_COLUMN * width:  # Let the plausible rows back into the fit.
        plausible = squares[sample] <= max(beyond(_IMPLAUSIBLE), np.median(squares))
        squares = Whitening.of(fitted[plausible]).calibrated(fitted).squares(rows)
        masses, squares = tapered(squares, beyond(_FALSE_ALARMS))
    return masses, squares


def _top_variance(rows: Array, masses: Array) -> float:
    return float(np.linalg.eigvalsh(_covariance(rows, masses))[-1])


def _unscaled_variance(scaled: Array, masses: Array, scales: Scales) -> float | None:
    """Return the top eigenvalue in the columns' own units, if that is quick and safe."""
    units = scales.scales
    is_usual = 1 / _MODERATE < units.max() < _MODERATE and len(units) <= _MOST_WHITENED_COLUMNS
    if len(scaled) <= _MOST_FITTED_ROWS or not is_usual:
        return None
    covariance = _covariance(scaled, masses)
    if covariance.max() > _MODERATE:  # A value that was clipped has weight.
        return None
    return 4 * float(np.linalg.eigvalsh(covariance * units * units[:, None])[-1])  # Both halved.


def _covariance(rows: Array, masses: Array) -> Array:
    shares = masses / masses.sum()
    mean, rooted = shares @ rows, rows * np.sqrt(shares)[:, None]
    return np.asarray(rooted.T @ rooted - np.outer(mean, mean))
