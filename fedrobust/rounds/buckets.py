"""Which clients share a bucket, and how much each counts."""

from typing import Any, NamedTuple

import numpy as np

from fedrobust.geometry import Array
from fedrobust.solvers.caps import cap_sizes

_CLAIMED_GAIN = 0.02


def cap_counts(counts: Array, attackers: int) -> Array:
    """Cap claimed counts, so that they buy the attackers at most 2 points of the weight."""
    return cap_sizes(counts, attackers, gain=_CLAIMED_GAIN)


class Bucketing(NamedTuple):
    """For each accepted client: its bucket, its share of that bucket, and its capped count."""

    bucket_of: Array
    shares: Array
    masses: Array

    @classmethod
    def separate(cls, masses: Array) -> "Bucketing":
        return cls(np.arange(len(masses)), np.ones(len(masses)), masses)

    @classmethod
    def deal(cls, masses: Array, buckets: int, rng: np.random.Generator) -> "Bucketing":
        """Shuffle the clients and deal them into buckets of nearly equal size."""
        if len(masses) <= buckets:
            return cls.separate(masses)
        bucket_of = rng.permutation(len(masses)) % buckets
        return cls(bucket_of, shares_within(bucket_of, masses), masses)


def shares_within(bucket_of: Array, masses: Array) -> Array:
    return np.asarray(masses / np.bincount(bucket_of, masses)[bucket_of])


def averaging_matrix(bucket_of: Array, masses: Array) -> Any:
    """Return the sparse matrix that maps rows to their buckets' weighted means."""
    from scipy.sparse import csr_array  # Slow to import, and small cohorts never need it.

    return csr_array((shares_within(bucket_of, masses), (bucket_of, np.arange(len(masses)))))
