"""Rules that search for the best n - f clients, at a cost exponential in f."""

import math
from dataclasses import dataclass
from itertools import combinations, islice
from typing import Any

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision, Rule, equal_weights

_MOST_WORK = 2**32  # Several seconds.
_BATCH_VALUES = 2**20


@dataclass(frozen=True)
class MinimumDiameter(Rule):
    """MDA: the mean of the n - f clients with the least diameter (El Mhamdi et al., 2020)."""

    needs_coordinates = False

    def combine(self, round: Round, state: Any) -> Decision:
        size = round.size
        _refuse_beyond("mda", round, 2**round.byzantine * (4 * size**2 + 2**15))
        distances = round.points.pairwise(round.honest)
        _, kept = _narrowest(distances, np.arange(size), round.byzantine)
        return equal_weights(kept, size)


@dataclass(frozen=True)
class SmallestEigenvalue(Rule):
    """SMEA: the mean of the n - f clients with the least top eigenvalue (Allouah et al., 2023)."""

    needs_coordinates = False

    def combine(self, round: Round, state: Any) -> Decision:
        size = round.size
        keep = round.honest
        _refuse_beyond("smea", round, math.comb(size, keep) * keep**2 * (keep // 8 + 64))
        distances = round.points.pairwise(keep)
        subsets = combinations(range(size), keep)
        least = np.inf
        best = np.arange(keep)
        while True:
            batch = np.array(list(islice(subsets, _BATCH_VALUES // keep**2 + 1)))
            if not len(batch):
                return equal_weights(best, size)
            spreads = _top_eigenvalues(distances[batch[:, :, None], batch[:, None]])
            if spreads.min() < least:
                least, best = spreads.min(), batch[spreads.argmin()]


def _narrowest(distances: Array, kept: Array, drops: int) -> tuple[float, Array]:
    """The diameter falls only if one end of the longest distance goes, so try both."""
    if not drops:
        return distances.max(), kept
    options = []
    for end in np.unravel_index(distances.argmax(), distances.shape):
        rest = np.arange(len(kept)) != end
        options.append(_narrowest(distances[rest][:, rest], kept[rest], drops - 1))
    return min(options, key=lambda option: option[0])


def _top_eigenvalues(distances: Array) -> Array:
    """Centring the squared distances on both sides gives -2 times the centred Gram matrix."""
    is_far = np.isinf(distances).any(axis=(1, 2))
    distances[is_far] = 0
    distances -= distances.mean(axis=1, keepdims=True)
    distances -= distances.mean(axis=2, keepdims=True)
    return np.where(is_far, np.inf, -np.linalg.eigvalsh(distances)[:, 0])


def _refuse_beyond(name: str, round: Round, work: int) -> None:
    if work > _MOST_WORK:
        raise ValueError(
            f"{name} has too many subsets to search with {round.size} points and "
            f'{round.byzantine} Byzantine; use fewer of either, or rule="filter"'
        )
