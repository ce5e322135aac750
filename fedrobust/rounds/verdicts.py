"""What became of each client's update."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rules.round import ClientId


@dataclass(frozen=True)
class Verdict:
    """What became of one client's update.

    Attributes:
        weight: Its share of the aggregate, which reflects both its size and any suspicion.
        kept: How much it kept of the weight that its capped count would give it, from 0 to 1. This
            reflects suspicion alone. A client that gained from others' losses has 1.
        reason: Why the update was rejected, or None if it was accepted.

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


def verdicts_of(
    clients: Sequence[ClientId], weights: Array, shares: Array | None, rejected: Mapping[int, str]
) -> dict[ClientId, Verdict]:
    """Return each client's verdict. Without their `shares`, the accepted count alike."""
    if shares is None:
        shares = np.full(len(clients), 1 / max(len(clients) - len(rejected), 1))
    kept = kept_shares(weights, shares).tolist()
    verdicts = {}
    for index, (client, weight) in enumerate(zip(clients, weights.tolist(), strict=True)):
        verdicts[client] = Verdict(weight, kept[index], rejected.get(index))
    return verdicts


def kept_shares(weights: Array, shares: Array) -> Array:
    ratios = np.divide(weights, shares, out=np.zeros(len(weights)), where=shares > 0)
    return np.where(ratios > 1 - 1e-12, 1, ratios)
