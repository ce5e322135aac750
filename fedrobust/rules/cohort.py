"""A round's accepted clients, grouped into buckets."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.geometry import Array, Points


@dataclass(frozen=True)
class Cohort:
    """One point per bucket. The arrays have one entry per client."""

    points: Points
    bucket_of: Array
    shares: Array  # of its bucket's mean
    masses: Array  # capped counts

    @classmethod
    def deal(
        cls, points: Points, masses: Array, buckets: int, rng: np.random.Generator
    ) -> "Cohort":
        """Shuffle the clients and deal them into buckets of nearly equal size."""
        if points.size <= buckets:
            return cls(points, np.arange(points.size), np.ones(points.size), masses)
        bucket_of = rng.permutation(points.size) % buckets
        mixing = averaging_matrix(bucket_of, masses)
        return cls(points.mix(mixing), bucket_of, shares_within(bucket_of, masses), masses)

    @property
    def bucket_masses(self) -> Array:
        return np.bincount(self.bucket_of, self.masses)


def shares_within(bucket_of: Array, masses: Array) -> Array:
    return np.asarray(masses / np.bincount(bucket_of, masses)[bucket_of])


def averaging_matrix(bucket_of: Array, masses: Array) -> Any:
    """Return the sparse matrix that maps rows to their buckets' weighted means."""
    from scipy.sparse import csr_array  # Slow to import, and small cohorts never need it.

    return csr_array((shares_within(bucket_of, masses), (bucket_of, np.arange(len(masses)))))
