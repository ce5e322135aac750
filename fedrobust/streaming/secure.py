"""Who shares a bucket under secure aggregation, where the server sees only each bucket's mean."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from fedrobust.checks import QuorumError, check_whole
from fedrobust.rounds.policy import checked_id
from fedrobust.rules.round import ClientId
from fedrobust.streaming.aggregator import entropy_from
from fedrobust.streaming.open_round import Receipt
from fedrobust.streaming.tiers import Root

LEAST_BUCKET_SIZE = 3  # Of two, each could subtract its own update from the sum.


class BucketPlan:
    """Deals clients into small random buckets, which your own secure-sum system then averages.

    Clients keep their buckets from round to round. Fresh buckets would give the server a new
    equation each time, and updates that change slowly could soon be solved for. The plan can be
    pickled, and must be kept for as long as the job runs.

    Args:
        byzantine: The most attackers, as a count. Each spoils one bucket.
        bucket_size: How many clients share a bucket. Some buckets get more, so that none is left.
        least_survivors: The fewest updates that a sum may be unmasked with. The default is one
            less than `bucket_size`, and at least 3.
        seed: Fixes the deal. Keep it from the clients, or leave it out.

    Attributes:
        byzantine, bucket_size, least_survivors: As above.

    Raises:
        ValueError: If a number is out of its range.
        TypeError: If one is not a whole number.

    Examples:
        >>> import fedrobust as fr
        >>> plan = BucketPlan(byzantine=1, bucket_size=3)
        >>> aggregator = fr.Aggregator(like=0.0, byzantine=plan.byzantine)
        >>> updates = [1.0] * 11 + [900.0]
        >>> for bucket, clients in plan.deal(range(12)).items():
        ...     mean = np.mean([updates[client] for client in clients])  # your secure sum
        ...     receipt = plan.submit(aggregator, bucket, mean, survivors=clients)
        >>> round(aggregator.close_round().value, 6)
        1.0
    """

    def __init__(
        self,
        *,
        byzantine: int,
        bucket_size: int = 4,
        least_survivors: int | None = None,
        seed: int | None = None,
    ) -> None:
        self.byzantine = check_whole("byzantine", byzantine, least=0)
        self.bucket_size = check_whole("bucket_size", bucket_size, least=LEAST_BUCKET_SIZE)
        if least_survivors is None:
            least_survivors = max(self.bucket_size - 1, LEAST_BUCKET_SIZE)
        self.least_survivors = check_whole("least_survivors", least_survivors, least=2)
        if self.least_survivors > self.bucket_size:
            raise ValueError(f"least_survivors={least_survivors} exceeds bucket_size={bucket_size}")
        self._rng = np.random.default_rng(entropy_from(seed))
        self._buckets: dict[str, list[ClientId]] = {}
        self._dealt = 0

    def deal(self, clients: Iterable[ClientId]) -> dict[str, list[ClientId]]:
        """Return this round's buckets. Call it in every round.

        Newcomers wait until there are enough of them for a bucket. So do the members of a bucket
        that has lost too many. To sample, choose among the buckets, and not among the clients.

        Args:
            clients: Every client that is enrolled now, whether or not it will answer. Include
                those that are offline: one that is left out counts as gone for good.

        Returns:
            Each bucket's clients, by a name that stays the same from round to round.

        Raises:
            QuorumError: If the buckets would lack an honest majority. It names sizes that would do.
        """
        if isinstance(clients, str | bytes):
            raise TypeError(f"clients must be a list of ids, got the single id {clients!r}")
        enrolled = {checked_id(client) for client in clients}
        kept = {}
        for name, members in self._buckets.items():
            if len(enrolled.intersection(members)) >= self.least_survivors:
                kept[name] = members
        waiting = sorted(enrolled.difference(*kept.values()), key=repr)
        fresh = len(waiting) // self.bucket_size
        if len(kept) + fresh <= 2 * self.byzantine or not (kept or fresh):
            raise QuorumError(self._shortage(len(enrolled), len(kept) + fresh))

        order = self._rng.permutation(len(waiting) if fresh else 0)
        for first in range(fresh):
            self._dealt += 1
            kept[f"bucket {self._dealt}"] = [waiting[place] for place in order[first::fresh]]
        self._buckets = kept
        return {name: [c for c in members if c in enrolled] for name, members in kept.items()}

    def submit(
        self,
        aggregator: Root,
        bucket: str,
        mean: Any,
        *,
        survivors: Collection[ClientId],
        count: float | None = None,
        round: int | None = None,
    ) -> Receipt:
        """Add a bucket's mean to an aggregator's open round. It is screened as any update is.

        Args:
            aggregator: One of any kind, with a `byzantine` of at least this plan's.
            bucket: The bucket's name.
            mean: The mean of its survivors' updates.
            survivors: The clients whose updates are in that mean.
            count: The samples that it stands for. The default is one for each survivor.
            round: The round whose model its clients started from, so that a late sum is refused.

        Returns:
            Whether the mean counts, and if not, why.

        Raises:
            ValueError: If the aggregator's budget is too small, the survivors are not the bucket's,
                or they are too few. Your system must check the last before it unmasks the sum.
        """
        budget = aggregator.byzantine
        if isinstance(budget, float) or budget < self.byzantine:
            raise ValueError(
                f"the aggregator has byzantine={budget}, but {self.byzantine} of the buckets may "
                f"be spoilt; build it with byzantine=plan.byzantine"
            )
        heard = set(survivors)
        if bucket not in self._buckets or not heard.issubset(self._buckets[bucket]):
            raise ValueError(f"{bucket!r} is not a bucket that deal() gave these clients")
        if len(heard) < self.least_survivors:
            raise ValueError(
                f"{bucket} has {len(heard)} survivors, and its sum must stay masked with fewer "
                f"than {self.least_survivors}; leave it out of this round"
            )
        samples = len(heard) if count is None else count
        return aggregator.submit(bucket, mean, count=samples, round=round)

    def _remove(self, clients: Collection[ClientId]) -> None:
        """Take clients out of their buckets. If they are enrolled again, they are newcomers."""
        for name, members in self._buckets.items():
            self._buckets[name] = [client for client in members if client not in clients]

    def _shortage(self, clients: int, buckets: int) -> str:
        needed = 2 * self.byzantine + 1
        largest = min(clients // needed, self.bucket_size - 1)
        ways = [f"enrol {needed * self.bucket_size} clients"]
        if largest >= LEAST_BUCKET_SIZE:
            sizes = range(LEAST_BUCKET_SIZE, largest + 1)
            shown = f"{sizes[0]} to {largest}" if len(sizes) > 1 else str(largest)
            ways.insert(0, f"use a bucket_size of {shown}")
        if buckets:
            ways.append(f"lower byzantine to {(buckets - 1) // 2}")
        none_fits = "" if largest >= LEAST_BUCKET_SIZE else "; no size would do"
        return (
            f"bucket_size={self.bucket_size} gives {buckets} buckets of {clients} clients, but "
            f"{self.byzantine} attackers can spoil one each, so it takes {needed}{none_fits}. "
            f"You can {', or '.join(ways)}"
        )
