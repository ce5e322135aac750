"""Shifting a solver's weights towards the clients whose mean agrees with the server's own update.

docs/weighing.md explains each step.
"""

import math
from typing import Any, NamedTuple, TypedDict

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rules.history import is_solver
from fedrobust.rules.rule import Round, Rule
from fedrobust.rules.steps import Chain
from fedrobust.updates import BadUpdate, Layout

MOST_POINTS = 2048
_RIDGE = 0.08
_REACH = 0.5  # radii, times the attackers' share of the clients
_CREDIBLE, _INCREDIBLE, _ABSURD, _FARTHEST = 0.5, 0.8, 5.0, 10.0  # radii
_MOST_DOUBT, _FORGIVENESS = 1.2, 0.999


class Guidance(TypedDict):
    """How far off the reference has been of late."""

    doubt: float


class Guided(NamedTuple):
    weights: Array
    state: Guidance | None
    is_doubted: bool = False


def takes_reference(rule: Rule) -> bool:
    if is_solver(rule):
        return True
    while isinstance(rule, Chain):
        rule = rule.rule
    return rule.takes_reference


def check_reference(rule: Rule, low_rank: bool) -> None:
    if low_rank:
        raise ValueError("reference= cannot be compared with products; leave it or low_rank out")
    if not takes_reference(rule):
        raise ValueError('this rule would ignore reference=; use "filter", "que" or "fltrust"')


def flat_reference(layout: Layout, reference: Any) -> Array | None:
    """Return it as a flat row, or None if it is not finite. Any other fault is the caller's."""
    try:
        return layout.copy_row(reference)[0]
    except BadUpdate as problem:
        if "not finite" in str(problem):
            return None
        raise ValueError(f"reference must have the structure of an update, but {problem}") from None


def guided(round: Round, weights: Array, past: Guidance | None) -> Guided:
    """Return the `weights`, moved as far towards the reference as it deserves."""
    if round.size > MOST_POINTS:
        raise ValueError(
            f"reference= takes at most {MOST_POINTS:,} clients or buckets, not {round.size:,}; "
            f"pass buckets= to group them"
        )
    products = _products(round, weights)
    if products is None:
        return Guided(weights, past, is_doubted=True)
    closest, cost = closest_mean(products, weights, _RIDGE)
    # A gap that the clients can close cheaply may be an attack's doing, and not the reference's.
    gap = math.sqrt(max(min(weights @ products @ weights, 4 * cost), 0))
    # A model that follows a biased reference soon makes it look central, so doubt fades slowly.
    doubt = max(min(gap, _MOST_DOUBT), _FORGIVENESS * past["doubt"] if past else 0.0)
    say = float(np.interp(doubt, [_CREDIBLE, _INCREDIBLE], [1, 0]))
    change = say * (closest - weights)
    # Following a stale reference all the way makes the model swing, and attackers can add to that.
    reach = _REACH * round.byzantine / round.size
    if (shift := math.sqrt(max(change @ products @ change, 0))) > reach:
        change *= reach / shift
    return Guided(weights + change, Guidance(doubt=doubt), is_doubted=not say)


def closest_mean(products: Array, prior: Array, ridge: float) -> tuple[Array, float]:
    """Return the weights w that minimise wᵀ products w + ridge × χ²(w ‖ prior), and that cost.

    χ² = Σ (w - prior)² / prior, so a client that the solver has dropped stays out.
    """
    from scipy.optimize import nnls  # Slow to import, and most rounds have no reference.

    # With w = x √prior, the ridge is ridge × |x|² less a constant.
    roots = np.sqrt(prior)
    values, vectors = np.linalg.eigh(products * roots * roots[:, None])
    factor = (vectors * np.sqrt(np.maximum(values, 0) + ridge)).T
    # The cost is homogeneous, so asking for a sum near 1 finds the best direction exactly.
    found = nnls(np.vstack([factor, roots]), np.r_[np.zeros(len(prior)), 1])[0]
    found /= found @ roots
    return found * roots, float(np.square(factor @ found).sum() - ridge)


def _products(round: Round, weights: Array) -> Array | None:
    """Return the inner products of the clipped offsets from the reference, unless it is absurd.

    The unit is the radius: the clients' median distance from their mean under the `weights`.
    """
    with np.errstate(all="ignore"):
        lengths = round.points.distances_to(round.reference)
        unit = np.median(lengths)
        squares, apart = (lengths / unit) ** 2, (round.distances / unit) ** 2
        spreads = apart[:, weights > 0] @ weights[weights > 0]
        variance = spreads[weights > 0] @ weights[weights > 0] / 2
        squared_radius = np.median(spreads) - variance
        gap = squares[weights > 0] @ weights[weights > 0] - variance
        if not (0 < squared_radius < np.inf and gap < _ABSURD**2 * squared_radius):
            return None
        factors = np.minimum(1, _FARTHEST * np.sqrt(squared_radius / squares))
        products = (squares + squares[:, None] - apart) / (2 * squared_radius)
        products = np.nan_to_num(products * factors * factors[:, None], nan=0, posinf=0, neginf=0)
        np.fill_diagonal(products, np.minimum(squares / squared_radius, _FARTHEST**2))
    return np.asarray(products.clip(-(_FARTHEST**2), _FARTHEST**2))
