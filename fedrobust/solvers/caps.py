"""Capping weights, so that attackers who are a minority by heads are one by weight."""

import numpy as np

from fedrobust.geometry import Array

_LEAST_MASS = 1e-12


def largest_minority(clients: int) -> int:
    return (clients - 1) // 2


def surely_honest(clients: int, attackers: int) -> int:
    return clients - min(attackers, largest_minority(clients))


def cap_sizes(
    counts: Array, attackers: int, *, gain: float = 1.0, is_trusted: Array | None = None
) -> Array:
    """Return masses in proportion to the counts, which are cut off at a cap unless trusted.

    The cap is at most the count next below the f = `attackers` largest, which some honest client
    has matched. It is lowered until the f heaviest hold at most `gain` more than their share of the
    clients, at most twice that share, and are at most a third of the way from it to one half.

    >>> cap_sizes(np.array([1e18, 20, 20, 20, 10]), attackers=1)
    array([1. , 1. , 1. , 1. , 0.5])
    """
    if counts.min() == counts.max():
        return np.ones(len(counts))
    is_trusted = np.zeros(len(counts), bool) if is_trusted is None else is_trusted
    trusted, claims = counts[is_trusted], np.sort(counts[~is_trusted])[::-1]
    attackers = min(attackers, largest_minority(len(counts)), len(claims))
    rest = claims[attackers:]
    cap = rest[0] if len(rest) else trusted.min()
    if attackers and counts.min() < cap:
        heads = attackers / len(counts)
        share = heads + min(gain, heads, (0.5 - heads) / 3)
        # The rest must weigh `needed` caps. With j of them at the cap, the tail makes up the gap.
        needed = attackers * (1 - share) / share
        gaps = needed - np.arange(len(rest) + 1)
        tails = np.r_[np.cumsum(rest[::-1])[::-1], 0] + trusted.sum()
        cap = min(cap, (tails[gaps > 0] / gaps[gaps > 0]).min())
    return np.asarray(np.clip(counts / cap, _LEAST_MASS, np.where(is_trusted, np.inf, 1)))
