"""Shifting weight towards the clients whose mean agrees with the server's own update."""

import math
from dataclasses import dataclass

import numpy as np

from fedrobust.checks import CodedWarning, check_real
from fedrobust.geometry import Array
from fedrobust.rules.closest import MOST_POINTS, closest_mean
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision
from fedrobust.rules.steps import Rest, Reweighing

_DOUBTED = CodedWarning(
    "reference_doubted",
    "The reference had no say: it lies about as far from the aggregate as the clients do, or "
    "farther. If their data differ, give it more samples, of every class, and the same model and "
    "steps as theirs. If their data are alike, leave it out.",
)
_SKIPPED = CodedWarning(
    "reference_skipped",
    "The reference sat out: with a budget of 0, every client keeps its weight. Raise byzantine, "
    "or leave the reference out.",
)


@dataclass(frozen=True)
class FollowReference(Reweighing):
    """A step that moves the aggregate towards the server's own update, in rounds that have one.

    Lengths are in radii: the clients' median distance from their mean. The reference's doubt is
    its distance from the aggregate, as far as reweighing cannot cheaply close that.

    Args:
        ridge: How strongly the weights are held to those of the rest of the chain.
        reach: The aggregate moves by at most this times f / n.
        doubts: The reference has its full say up to the first doubt, and none from the second.
        decay: How much of the doubt lasts into the next round.
        farthest: A reference beyond this is ignored, and clients' offsets are cut to it.

    Raises:
        ValueError: If a setting is out of its range.

    Examples:
        >>> import fedrobust as fr
        >>> rule = fr.rules.chain(FollowReference(), "mean")
        >>> fr.aggregate([[-1.0], [0.0], [1.0]], byzantine=1, rule=rule, reference=[0.3]).value > 0
        array([ True])
    """

    ridge: float = 0.08
    reach: float = 0.5
    doubts: tuple[float, float] = (0.5, 0.8)
    decay: float = 0.999
    farthest: float = 10.0

    takes_reference = True

    def __post_init__(self) -> None:
        credible, incredible = self.doubts
        object.__setattr__(self, "doubts", (credible, incredible))
        check_real("the first doubt", credible, least=0)
        check_real("the second doubt", incredible, above=credible)
        check_real("decay", self.decay, least=0, most=1)
        for name in "ridge", "reach", "farthest":
            check_real(name, getattr(self, name), above=0)

    def combine(self, round: Round, rest: Rest, state: float | None) -> Decision:
        weights = self._weights_of(rest(round))
        distances = round.distances_to_reference
        if distances is None:
            return Decision(weights, state=state)
        if not round.byzantine:
            round.warn(_SKIPPED)
            return Decision(weights, state=state)
        products = self._products(round, weights, distances)
        if products is None:
            round.warn(_DOUBTED)
            return Decision(weights, state=state)
        closest, cost = closest_mean(products, weights, self.ridge)

        # A gap that the clients can close cheaply may be an attack's doing.
        squared_gap = min(weights @ products @ weights, 4 * cost)
        # A model that follows a biased reference soon makes it look central, so doubt fades slowly.
        doubt = max(math.sqrt(max(squared_gap, 0)), self.decay * (state or 0))
        say = float(np.interp(doubt, self.doubts, [1, 0]))
        if not say:
            round.warn(_DOUBTED)

        # Following a stale reference all the way makes the model swing.
        change = say * (closest - weights)
        shift = math.sqrt(max(change @ products @ change, 0))
        reach = self.reach * round.byzantine / round.size
        if shift > reach:
            change *= reach / shift
        return Decision(weights + change, state=doubt)

    def _products(self, round: Round, weights: Array, distances: Array) -> Array | None:
        """Return the inner products of the offsets from the reference, or None if it is far out."""
        if round.size > MOST_POINTS:
            raise ValueError(
                f"reference= takes at most {MOST_POINTS:,} clients or buckets, not {round.size:,}; "
                f"pass buckets= to group them"
            )
        is_used = weights > 0
        shares = weights[is_used]
        most = self.farthest**2
        with np.errstate(all="ignore"):
            unit = np.median(distances)
            squares = (distances / unit) ** 2
            apart = (round.distances / unit) ** 2
            spreads = apart[:, is_used] @ shares
            variance = spreads[is_used] @ shares / 2
            squared_radius = np.median(spreads) - variance
            squared_gap = squares[is_used] @ shares - variance
            if not (0 < squared_radius < np.inf and squared_gap < most * squared_radius):
                return None
            factors = np.sqrt(np.minimum(1, most * squared_radius / squares))
            products = (squares + squares[:, None] - apart) / (2 * squared_radius)
            products = np.nan_to_num(products * factors * factors[:, None], posinf=0, neginf=0)
            np.fill_diagonal(products, np.minimum(squares / squared_radius, most))
        return np.asarray(products.clip(-most, most))
