"""The steps that the literature puts before a rule."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.checks import CodedWarning, check_whole
from fedrobust.geometry import Array
from fedrobust.geometry.frame import kth_smallest
from fedrobust.rules.balance import Balance
from fedrobust.rules.classical.iterative import check_radius, clipping_factors
from fedrobust.rules.mixing import Mixing
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision
from fedrobust.rules.steps import Rest, steps_of

_BALANCE_SKIPPED = CodedWarning(
    "balance_skipped",
    "The balancing of leaves sat out of the step nnm: before clipping, it picks neighbours by "
    'plain distances, in which a wide leaf can hide an attack. Clip first, as in "arc+nnm+filter".',
)


@dataclass(frozen=True)
class Clip(Mixing):
    """A step that shortens each update. Put it before a rule with `chain`.

    Args:
        radius: The greatest length that is left. The default is each round's median length.

    Raises:
        ValueError: If the radius is not positive and finite.

    Examples:
        >>> import fedrobust as fr
        >>> rule = fr.rules.chain(Clip(radius=2.0), "mean")
        >>> fr.aggregate([[1.0], [0.0], [90.0]], byzantine=1, rule=rule).value.round(9)
        array([1.])
    """

    radius: float | None = None

    _needs_exact_distances = False

    def __post_init__(self) -> None:
        check_radius(self.radius)

    def matrix(self, round: Round) -> Any:
        return _diagonal(clipping_factors(round.lengths, self.radius))


@dataclass(frozen=True)
class AdaptiveClip(Mixing):
    """ARC: shorten the ⌊2f(n - f)/n⌋ longest updates to the next one (Allouah et al., 2024)."""

    _needs_exact_distances = False

    def matrix(self, round: Round) -> Any:
        clipped = 2 * round.byzantine * round.honest // round.size
        radius = float(kth_smallest(round.lengths, round.size - clipped))
        return _diagonal(clipping_factors(round.lengths, radius))


@dataclass(frozen=True)
class NeighbourMixing(Mixing):
    """NNM: replace each update by the mean of the n - f nearest to it (Allouah et al., 2023)."""

    needs_coordinates = False

    def matrix(self, round: Round) -> Array:
        distances = round.points.pairwise(round.honest)
        nearest = np.argsort(distances, axis=1, kind="stable")[:, : round.honest]
        mixing = np.zeros_like(distances)
        counts = round.counts[nearest].clip(min=np.finfo(float).tiny)
        np.put_along_axis(mixing, nearest, counts / counts.sum(axis=1, keepdims=True), axis=1)
        return mixing

    def combine(self, round: Round, rest: Rest, state: Any) -> Decision:
        if round.byzantine and any(isinstance(step, Balance) for step in steps_of(rest._rule)):
            round.warn(_BALANCE_SKIPPED)
        return super().combine(round, rest, state)


@dataclass(frozen=True)
class Bucketing(Mixing):
    """A step that averages random groups of updates (Karimireddy, He and Jaggi, 2022).

    The ⌈n / size⌉ buckets are dealt anew in each round. An attacker spoils its whole bucket, so
    there must be more than 2f of them. Unlike `buckets=`, this saves no memory.

    Args:
        size: The most updates in a bucket.

    Raises:
        ValueError: If the size is no whole number of at least 1.

    Examples:
        >>> import fedrobust as fr
        >>> rule = fr.rules.chain(Bucketing(size=2), "median")
        >>> fr.aggregate([[1.0]] * 5 + [[900.0]], byzantine=1, rule=rule).value
        array([1.])
    """

    size: int = 2

    needs_coordinates = False
    _needs_exact_distances = False

    def __post_init__(self) -> None:
        check_whole("size", self.size, least=1)

    def matrix(self, round: Round) -> Any:
        from scipy.sparse import csr_array  # Slow to import, and most rules never need it.

        updates = np.arange(round.size)
        buckets = math.ceil(round.size / self.size)
        bucket_of = updates if buckets == round.size else round.rng.permutation(updates) % buckets
        shares = round.counts / np.bincount(bucket_of, round.counts)[bucket_of]
        return csr_array((shares, (bucket_of, updates)))

    def least_updates(self, needed: int) -> int:
        return self.size * (needed - 1) + 1


def _diagonal(factors: Array) -> Any:
    from scipy.sparse import diags_array

    return diags_array(factors, format="csr")
