"""What became of each client's update."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rules.round import ClientId

_LEAST_KEPT = 0.25
_MOST_DISTANCE = 2.5


@dataclass(frozen=True)
class Verdict:
    """What became of one client's update.

    Attributes:
        weight: Its share of the aggregate, which reflects both its size and any suspicion.
        kept: How much it kept of the weight that its capped count would give it, from 0 to 1. This
            reflects suspicion alone. A client that gained from others' losses has 1.
        reason: Why the update was rejected, or None if it was accepted.
        distance: How far it lay from the middle of the updates, in honest radii: 1 is the median
            distance. In a bucket, it is the bucket's. It is None for a rejected update.

    Examples:
        >>> import fedrobust as fr
        >>> verdicts = fr.aggregate([[1.0], [3.0], [900.0], "text"], byzantine=1).verdicts
        >>> verdicts[0]
        Verdict(weight=0.5, kept=1.0, reason=None)
        >>> verdicts[2].kept, verdicts[3].reason
        (0.0, 'update is not numeric: got str')
    """

    weight: float
    kept: float
    reason: str | None = None
    distance: float | None = field(default=None, repr=False, compare=False)


def is_outvoted(verdict: Verdict) -> bool:
    """Whether it lost its weight for lying far out, and not just to a solver's hedging."""
    return verdict.kept < _LEAST_KEPT and (verdict.distance or 0) > _MOST_DISTANCE


def verdicts_of(
    clients: Sequence[ClientId],
    weights: Array,
    shares: Array | None,
    rejected: Mapping[int, str],
    distances: Array | None,
) -> dict[ClientId, Verdict]:
    """Return each client's verdict. Without their `shares`, the accepted count alike."""
    if shares is None:
        shares = np.full(len(clients), 1 / max(len(clients) - len(rejected), 1))
    kept = kept_shares(weights, shares).tolist()
    measured = [math.nan] * len(clients) if distances is None else distances.tolist()
    verdicts = {}
    for index, (client, weight) in enumerate(zip(clients, weights.tolist(), strict=True)):
        distance = None if index in rejected or math.isnan(measured[index]) else measured[index]
        verdicts[client] = Verdict(weight, kept[index], rejected.get(index), distance)
    return verdicts


def kept_shares(weights: Array, shares: Array) -> Array:
    ratios = np.divide(weights, shares, out=np.zeros(len(weights)), where=shares > 0)
    return np.where(ratios > 1 - 1e-12, 1, ratios)
