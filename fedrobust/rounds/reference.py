"""Shifting a solver's weights towards the clients whose mean agrees with the server's own update.

docs/weighing.md explains each step.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rounds import warnings
from fedrobust.rounds.policy import Policy
from fedrobust.rules.rule import Round
from fedrobust.updates import BadUpdate, Layout, NotFinite

# A radius is the clients' median distance from their mean. The values were chosen by audits.
MOST_POINTS = 2048
_RIDGE = 0.08  # how strongly the weights are held to the solver's
_REACH = 0.5  # radii that the aggregate may move, times the attackers' share of the clients
_CREDIBLE = 0.5  # radii of doubt, up to which a reference has its full say
_INCREDIBLE = 0.8  # radii of doubt, from which it has none
_MOST_DOUBT = 1.2  # radii
_FORGIVENESS = 0.999  # how much of the doubt lasts into the next round
_ABSURD = 5.0  # radii; a reference that is farther out is not even compared
_FARTHEST = 10.0  # radii; a client's offset from the reference is shortened to this


@dataclass(frozen=True)
class Reference:
    """The server's own update, screened.

    Attributes:
        row: Its flat values, or None if there is none that can be used.
        is_given: Whether the server gave one at all.
    """

    row: Array | None = None
    is_given: bool = False

    @classmethod
    def screened(cls, update: Any, layout: Layout, policy: Policy) -> "Reference":
        """Take the update, or None. NaN only costs the round its reference; other faults raise."""
        policy.check_reference(is_given=update is not None)
        if update is None:
            return cls()
        try:
            row, _ = layout.copy_row(update)
        except NotFinite:
            return cls(is_given=True)
        except BadUpdate as problem:
            raise ValueError(
                f"reference must have the structure of an update, but {problem}"
            ) from None
        return cls(row, is_given=True)

    @property
    def is_usable(self) -> bool:
        return self.row is not None

    def faults(self) -> list[warnings.CodedWarning]:
        return [warnings.REFERENCE_NOT_FINITE] if self.is_given and not self.is_usable else []


NO_REFERENCE = Reference()


class Guidance(TypedDict):
    """How far off the reference has been of late."""

    doubt: float


class Guided(NamedTuple):
    weights: Array
    state: Guidance | None
    is_doubted: bool


def guided(round: Round, weights: Array, distances: Array, past: Guidance | None) -> Guided:
    """Move the `weights` as far towards the reference as it deserves.

    Args:
        distances: Each point's distance from the reference.
    """
    if round.size > MOST_POINTS:
        raise ValueError(
            f"reference= takes at most {MOST_POINTS:,} clients or buckets, not {round.size:,}; "
            f"pass buckets= to group them"
        )
    products = _products(round, weights, distances)
    if products is None:
        return Guided(weights, past, is_doubted=True)
    closest, cost = closest_mean(products, weights, _RIDGE)

    # A gap that the clients can close cheaply may be an attack's doing, and not the reference's.
    squared_gap = min(weights @ products @ weights, 4 * cost)
    doubt = min(math.sqrt(max(squared_gap, 0)), _MOST_DOUBT)
    if past is not None:
        # A model that follows a biased reference soon makes it look central, so doubt fades slowly.
        doubt = max(doubt, _FORGIVENESS * past["doubt"])
    say = float(np.interp(doubt, [_CREDIBLE, _INCREDIBLE], [1, 0]))

    # Following a stale reference all the way makes the model swing, and attackers can add to that.
    change = say * (closest - weights)
    shift = math.sqrt(max(change @ products @ change, 0))
    reach = _REACH * round.byzantine / round.size
    if shift > reach:
        change *= reach / shift
    return Guided(weights + change, Guidance(doubt=doubt), is_doubted=say == 0)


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
    found, _ = nnls(np.vstack([factor, roots]), np.r_[np.zeros(len(prior)), 1])
    found /= found @ roots
    return found * roots, float(np.square(factor @ found).sum() - ridge)


def _products(round: Round, weights: Array, distances: Array) -> Array | None:
    """Return the inner products of the clipped offsets from the reference, in squared radii.

    Return None if the reference is absurdly far out.
    """
    is_used = weights > 0
    shares = weights[is_used]
    with np.errstate(all="ignore"):
        unit = np.median(distances)
        squares = (distances / unit) ** 2
        apart = (round.distances / unit) ** 2
        spreads = apart[:, is_used] @ shares
        variance = spreads[is_used] @ shares / 2
        squared_radius = np.median(spreads) - variance
        squared_gap = squares[is_used] @ shares - variance
        if not (0 < squared_radius < np.inf and squared_gap < _ABSURD**2 * squared_radius):
            return None
        factors = np.minimum(1, _FARTHEST * np.sqrt(squared_radius / squares))
        products = (squares + squares[:, None] - apart) / (2 * squared_radius)
        products = np.nan_to_num(products * factors * factors[:, None], nan=0, posinf=0, neginf=0)
        np.fill_diagonal(products, np.minimum(squares / squared_radius, _FARTHEST**2))
    return np.asarray(products.clip(-(_FARTHEST**2), _FARTHEST**2))
