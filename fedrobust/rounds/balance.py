"""Keeping a leaf that varies widely from hiding an attack on the others.

A *tier* is one band of leaves with all the narrower bands. The rule decides on one distance
that adds up some tiers, each in units of its honest variance. If its weights leave a tier too
spread out, that tier counts for more, and the rule decides again. docs/weighing.md says why.
"""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from fedrobust.geometry import Array, Points
from fedrobust.geometry.bands import Band, BandedPoints
from fedrobust.rules.rule import Decision, Round, Rule, decide, expanded, restricted
from fedrobust.solvers import SOLVERS, solve
from fedrobust.solvers.caps import cap_sizes
from fedrobust.solvers.prune import prune

_HIDDEN_SHARE = 1 / 3  # A tier with more of the last one's variance is seen well enough in that.
_MOST_EXCESS = 1.5
_BOOST = 3.0
_ATTEMPTS = 4
_LARGEST = 1e300


def decide_balanced(rule: Rule, round: Round, state: Any) -> Decision:
    points = round.points
    if not (isinstance(points, BandedPoints) and round.byzantine):
        return decide(rule, round, state)
    floors = np.array([_least_variance(band, round.size) for band in points.bands])
    if len(masks := _tiers(floors)) == 1:
        return decide(rule, round, state)
    tiers = [points, *(points.weighted(mask, round.honest) for mask in masks[1:])]
    masses, least = cap_sizes(round.counts, round.byzantine), (masks * floors).max(axis=1)

    @cache
    def usual(tier: int) -> float:
        """Its honest variance. In few dimensions, trimming leaves far less than that."""
        _, left = solve(tiers[tier], masses, round.byzantine, SOLVERS["filter"], None, round.rng)
        return float(min(max(left, least[tier]), _LARGEST))

    def excess(tier: int, weights: Array) -> float:
        variance = tiers[tier].spectral_norm(weights, round.rng)
        return 1.0 if variance <= _MOST_EXCESS * least[tier] else max(1, variance / usual(tier))

    sizes = masks @ [band.dimension for band in points.bands]
    # Most of the model always counts.
    boosts = {0: 1.0} | {int(np.flatnonzero(2 * sizes >= sizes[0])[-1]): _BOOST}
    for attempts_left in reversed(range(_ATTEMPTS)):
        if len(boosts) == 1:
            decision = decide(rule, round, state)
        else:
            factors = [min(by * usual(0) / usual(tier), _LARGEST) for tier, by in boosts.items()]
            metric = points.weighted(factors @ masks[list(boosts)], round.honest)
            decision = _decide_on(metric, [tiers[tier] for tier in boosts], rule, round, state)
        if not attempts_left:
            break
        excesses = np.array([excess(tier, decision.weights) for tier in range(len(tiers))])
        if excesses[worst := int(excesses.argmax())] <= _MOST_EXCESS * excesses[list(boosts)].min():
            break
        boosts[worst] = _BOOST * boosts.get(worst, max(boosts.values()))
    return decision


def _least_variance(band: Band, size: int) -> float:
    """Return the top eigenvalue that the band's spread gives if no direction is preferred."""
    fewer, more = sorted((band.dimension, size))
    # A median of squared differences is twice the trace, but in few dimensions it falls short.
    trace = band.spread * (1 + 4 / band.dimension) / 2
    return trace / fewer * (1 + math.sqrt(fewer / more)) ** 2


def _tiers(variances: Array) -> Array:
    """Return for each tier which bands it holds. The first holds all."""
    tails, starts = np.cumsum(variances[::-1])[::-1], [0]
    for start, tail in enumerate(tails):
        if 0 < tail < _HIDDEN_SHARE * tails[starts[-1]]:
            starts.append(start)
    return np.asarray(np.arange(len(tails)) >= np.array(starts)[:, None], float)


def _decide_on(
    metric: Points, tiers: list[Points], rule: Rule, round: Round, state: Any
) -> Decision:
    """A point that is far in only some tiers may be honest, so it must not use up the budget."""
    near = np.array([prune(tier, round.byzantine) for tier in tiers])
    kept = np.asarray(near.all(axis=0) | ~near.any(axis=0))
    if kept.sum() < rule.least_updates(round.byzantine):
        kept[:] = True
    rest = restricted(replace(round, points=metric), kept)
    return replace(expanded(decide(rule, rest, state), kept), _spectral_norm=None)
