"""Naming the clients that look faulty. `simulations/benchmarks/alerts.py` measures how well.

A gross fault shows in one round's distances. A mild one shows in running means, over a few rounds
and over many, of each client's log distance and of the cosines between the updates.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rules.history import Record, recorded
from fedrobust.rules.round import ClientId

_RECENT = 0.75  # the decay of the mean over a few rounds
_USUAL = 0.97  # and that over many
_LEAST_ROUNDS = 4

_GROSS = 6.0  # radii, if the distances hardly vary
_GROSS_SPREADS = 8  # Its logarithm rises by so many times their median one.
_FAR = 2.5  # radii, in round after round
_RISEN = 1.25  # times the client's own usual distance
_OPPOSED = 0.07  # a mean cosine, negative for the client and positive for the median one
_TURNED = 0.2  # the share by which its cosines with the others have changed sign
_CAUTION = 4  # times the noise from round to round, which widens those margins


class Track(TypedDict):
    """What the alerts remember. A record has log distances on its diagonal, and cosines off it.

    Attributes:
        noise: Decaying sums of how far those two stray from round to round, and of the rounds.
    """

    recent: Record
    usual: Record
    noise: Array


class Finding(NamedTuple):
    place: int
    sign: str


def gross(distances: Array, dimension: int, track: Track | None) -> Array:
    """Mark the updates that lie far beyond what the spread of the distances explains."""
    spread = np.median(np.abs(_logs(distances)))
    if track is not None:
        spread = max(spread, _noise(track)[0])
    # A few updates of a few values each may lie a thousand times closer than usual, by chance.
    by_chance = 1000 ** (1 / max(dimension * (len(distances) // 2), 1))
    return np.asarray(distances > _GROSS * by_chance * math.exp(_GROSS_SPREADS * spread))


def followed(
    past: Track | None, clients: Sequence[ClientId], distances: Array, cosines: Array
) -> Track:
    """Add a round. Its clients come first in the records."""
    now = cosines.copy()
    np.fill_diagonal(now, _logs(distances))
    recent = recorded(past["recent"] if past else None, clients, now, _RECENT)
    usual = recorded(past["usual"] if past else None, clients, now, _USUAL)
    noise = np.zeros(3) if past is None else _USUAL * past["noise"]
    # Each mean holds this round too. That must not make those who seldom attend look steady.
    earlier = 1 - 1 / recent["presence"][: len(now), : len(now)]
    strays = _RECENT * np.abs(now - _means(recent, len(now)))
    is_known = earlier > 1e-6
    pairs = np.triu(is_known, 1)
    if pairs.any():
        strays[is_known] /= earlier[is_known]
        own = strays.diagonal()[is_known.diagonal()]
        noise = noise + np.array([np.median(own), np.median(strays[pairs]), 1])
    return Track(recent=recent, usual=usual, noise=noise)


def lasting(track: Track, size: int) -> list[Finding]:
    """Return which of the last round's clients have looked wrong of late, and how."""
    is_known = track["usual"]["presence"].diagonal()[:size] >= _LEAST_ROUNDS
    if size < 3 or not is_known.any():
        return []
    # With fewer rounds in its recent mean than one who never misses any, a client's is noisier.
    attendance = (1 - _RECENT) * track["recent"]["presence"].diagonal()[:size]
    in_distance, in_cosine = _noise(track)[:, None] / attendance
    recent = _means(track["recent"], size)
    usual = _means(track["usual"], size)
    levels = recent.diagonal() - np.median(recent.diagonal())
    rises = recent.diagonal() - usual.diagonal()
    rises -= np.median(rises)

    np.fill_diagonal(recent, 0)
    np.fill_diagonal(usual, 0)
    agreement = recent.sum(axis=1) / (size - 1)
    opposition = np.minimum(-agreement, np.median(agreement))
    by_chance = _CAUTION * in_cosine**2 * (size - 1) + np.finfo(float).eps
    turns = -(recent * usual).sum(axis=1) / (np.square(usual).sum(axis=1) + by_chance)

    signs = {
        "far": levels > math.log(_FAR) + _CAUTION * in_distance,
        "opposed": opposition > _OPPOSED + in_cosine,
        "turned": turns > _TURNED,
        "risen": (rises > math.log(_RISEN) + _CAUTION * in_distance) & (levels > 0),
    }
    found: dict[int, str] = {}
    for sign, is_shown in signs.items():
        for place in np.flatnonzero(is_shown & is_known).tolist():
            found.setdefault(place, sign)
    return [Finding(*entry) for entry in sorted(found.items())]


def _logs(distances: Array) -> Array:
    """One gross round must not outweigh the next ten."""
    return np.asarray(np.log(distances.clip(1 / _GROSS, _GROSS)))


def _means(record: Record, size: int) -> Array:
    return np.asarray(record["products"][:size, :size] / record["presence"][:size, :size])


def _noise(track: Track) -> Array:
    *sums, rounds = track["noise"]
    return np.asarray(np.array(sums) / (rounds or 1))
