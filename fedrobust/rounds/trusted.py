"""Clients that are known to be honest. They vote with the rest, and keep their weight."""

from dataclasses import replace

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rules.rule import Decision, Round

_UNUSUAL = 1.5  # times the median distance


def with_modest_counts(round: Round, is_trusted: Array) -> Round:
    """Return the round in which no trusted client counts for more than the heaviest other one.

    The rule would take it for the attackers' heaviest, and spend the whole budget on it.
    """
    if not is_trusted.any():
        return round
    heaviest = round.counts.max(where=~is_trusted, initial=1)
    counts = np.where(is_trusted, np.minimum(round.counts, heaviest), round.counts)
    return replace(round, counts=counts)


def without_unusual(round: Round, voters: Array, is_trusted: Array, least: int) -> Array:
    """Return the `voters` less the unusual trusted ones, as far as `least` of them remain.

    A rule would spend its budget on those.
    """
    if not (round.byzantine and is_trusted.any()):
        return voters
    squares = round.points.distances_from_core(round.honest)
    unusual = np.flatnonzero(is_trusted & (squares / _UNUSUAL**2 > np.median(squares)))
    farthest_first = unusual[np.argsort(-squares[unusual])]
    remaining = voters.copy()
    remaining[farthest_first[: max(voters.sum() - least, 0)]] = False
    return remaining


def with_trusted_shares(
    decision: Decision, round: Round, voters: Array, is_trusted: Array
) -> Decision:
    """Give the trusted their whole shares. The others divide the rest as the rule decided."""
    if not is_trusted.any():
        return decision
    shares = round.counts / round.counts.sum()
    own = shares * is_trusted
    rest = shares[~is_trusted].sum()
    if decision.value is not None:
        value = rest * decision.value + round.points.mean(own)
        return replace(decision, weights=rest * decision.weights + own, value=value)
    if decision._scale < 1:
        influence = rest * decision._scale * decision.weights + own
        scale = float(influence.sum())
        return replace(decision, weights=influence / scale, _scale=scale)

    # Whatever the others lost as a group goes to the trusted.
    others = decision.weights * ~is_trusted
    if others.any():
        votes = with_modest_counts(round, is_trusted).counts
        unsuspected = votes[~is_trusted].sum() / votes[voters].sum()
        others *= rest / max(others.sum(), unsuspected)
    weights = others + own / own.sum() * (1 - others.sum())
    return replace(decision, weights=weights, _spectral_norm=None)
