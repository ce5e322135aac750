"""Which clients share a bucket, and how much each counts."""

from typing import Any, NamedTuple

import numpy as np

from fedrobust.geometry import Array
from fedrobust.solvers.caps import cap_sizes

_CLAIMED_GAIN = 0.02  # the share of the weight that false counts may buy the attackers


def cap_counts(counts: Array, attackers: int, is_trusted: Array | None = None) -> Array:
    """Cap claimed counts, so that they buy the attackers at most 2 points of the weight."""
    return cap_sizes(counts, attackers, gain=_CLAIMED_GAIN, is_trusted=is_trusted)


class Bucketing(NamedTuple):
    """For each accepted client: its bucket, its share of that bucket, and its capped count."""

    bucket_of: Array
    shares: Array
    masses: Array

    @classmethod
    def separate(cls, masses: Array) -> "Bucketing":
        return cls(np.arange(len(masses)), np.ones(len(masses)), masses)

    @classmethod
    def deal(
        cls, masses: Array, buckets: int, is_trusted: Array, rng: np.random.Generator
    ) -> "Bucketing":
        """Shuffle the clients into buckets of nearly equal size. The trusted each get one more."""
        others = np.count_nonzero(~is_trusted)
        if others <= buckets:
            return cls.separate(masses)
        bucket_of = buckets - 1 + np.cumsum(is_trusted)
        bucket_of[~is_trusted] = rng.permutation(others) % buckets
        return cls(bucket_of, shares_within(bucket_of, masses), masses)


def shares_within(bucket_of: Array, masses: Array) -> Array:
    return np.asarray(masses / np.bincount(bucket_of, masses)[bucket_of])


def averaging_matrix(bucket_of: Array, masses: Array) -> Any:
    """Return the sparse matrix that maps rows to their buckets' weighted means."""
    from scipy.sparse import csr_array  # Slow to import, and small cohorts never need it.

    return csr_array((shares_within(bucket_of, masses), (bucket_of, np.arange(len(masses)))))
