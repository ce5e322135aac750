"""Who is in a round, apart from what they sent."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from fedrobust.caching import cached_property
from fedrobust.geometry import Array
from fedrobust.rounds.buckets import Bucketing
from fedrobust.rules.round import ClientId


@dataclass(frozen=True)
class Cohort:
    """A round's clients, once their updates are screened and dealt into buckets.

    Attributes:
        clients: Everyone who was heard from.
        accepted: The index in `clients` of each usable update. The arrays below follow it.
        counts: The sample count that each claims.
        is_trusted: Which of them are trusted, and have a bucket to themselves.
        buckets: Their buckets and capped counts.
        owners: For each row that is still in memory, its place in `accepted`, or -1 for the mean
            of several updates.
        rejected: Why the others were rejected, by their index in `clients`.
        number: The round's number.
        staleness: How many rounds old each accepted update is, if any may be old.
    """

    clients: Sequence[ClientId]
    accepted: Array
    counts: Array
    is_trusted: Array
    buckets: Bucketing
    owners: Array
    rejected: dict[int, str] = field(default_factory=dict)
    number: int = 0
    staleness: Array | None = None

    @classmethod
    def unweighted(
        cls, clients: Sequence[ClientId], rejected: dict[int, str], trusted: Collection[ClientId]
    ) -> "Cohort":
        """Return clients who count alike, and share no buckets."""
        accepted = np.delete(np.arange(len(clients)), list(rejected))
        ones = np.ones(len(accepted))
        is_trusted = among(trusted, clients, accepted)
        owners = np.arange(len(accepted))
        return cls(clients, accepted, ones, is_trusted, Bucketing.separate(ones), owners, rejected)

    @cached_property
    def bucket_counts(self) -> Array:
        return np.bincount(self.buckets.bucket_of, self.buckets.masses)

    @cached_property
    def is_trusted_bucket(self) -> Array:
        return np.bincount(self.buckets.bucket_of, self.is_trusted) > 0

    @property
    def bucket_staleness(self) -> Array | None:
        if self.staleness is None:
            return None
        return np.bincount(self.buckets.bucket_of, self.buckets.shares * self.staleness)

    @cached_property
    def shares(self) -> Array:
        """Each client's weight if nobody were suspected: its share of the capped counts."""
        return self._for_everyone(self.buckets.masses / self.buckets.masses.sum())

    def weights(self, of_buckets: Array) -> Array:
        """Return each client's weight, given each bucket's."""
        return self._for_everyone(of_buckets[self.buckets.bucket_of] * self.buckets.shares)

    def of_their_buckets(self, values: Array) -> Array:
        """Return for each client the value of its bucket."""
        return self._for_everyone(values[self.buckets.bucket_of])

    def trusted_rows(self, of_buckets: Array) -> Array:
        """Return the weight of each row in memory that is a trusted client's, and 0 for others."""
        own = of_buckets[self.buckets.bucket_of] * self.is_trusted
        return np.where(self.owners >= 0, own[self.owners], 0)

    def ids(self, places: Array) -> list[ClientId]:
        """Return the clients at these places in `accepted`."""
        return [self.clients[index] for index in self.accepted[places].tolist()]

    def buckets_by_id(self) -> dict[ClientId, int | None]:
        """Return each client's bucket, or None if its update was rejected."""
        found: dict[ClientId, int | None] = dict.fromkeys(self.clients)
        placed = zip(self.accepted.tolist(), self.buckets.bucket_of.tolist(), strict=True)
        for index, bucket in placed:
            found[self.clients[index]] = bucket
        return found

    def _for_everyone(self, of_accepted: Array) -> Array:
        values = np.zeros(len(self.clients))
        values[self.accepted] = of_accepted
        return values


def among(trusted: Collection[ClientId], clients: Sequence[ClientId], accepted: Array) -> Array:
    """Return which of the `accepted` clients are `trusted`."""
    if not trusted:
        return np.zeros(len(accepted), bool)
    return np.array([clients[index] in trusted for index in accepted.tolist()])
