"""One round's updates in O(kd) memory, whatever the number of clients."""

import heapq
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from fedrobust.geometry import Array, ListedRows, Points
from fedrobust.rules.cohort import Cohort, averaging_matrix, shares_within
from fedrobust.rules.counts import cap_counts
from fedrobust.rules.rule import ClientId


class Held(NamedTuple):
    """An update that is still kept whole."""

    ticket: int
    client: ClientId
    row: Array
    discrete: list[Array]


class BucketBuffer:
    """Folds each update into one of k running means, but holds k of them back until the end.

    A keyed hash of its id gives each client a secret ticket. The k highest tickets are held; any
    other update is folded into the bucket that its ticket names. At the end the held updates fill
    up the emptiest buckets. So no bucket is empty, k clients or fewer get one each, and neither
    the choice of id nor the order of arrival has any say in who shares a bucket.
    """

    def __init__(self, buckets: int, secret: bytes) -> None:
        self.buckets = buckets
        self.secret = secret
        self.counts: dict[ClientId, float] = {}
        self.held: list[Held] = []
        self.means: dict[int, Array] = {}
        self.totals: dict[int, float] = {}

    def add(self, client: ClientId, row: Array, discrete: list[Array], count: float) -> None:
        """Take over `row`, which may be overwritten."""
        self.counts[client] = count
        update = Held(self.ticket(client), client, row, discrete)
        if len(self.held) < self.buckets:
            heapq.heappush(self.held, update)
        else:
            self._fold(heapq.heappushpop(self.held, update))

    def ticket(self, client: ClientId) -> int:
        return int.from_bytes(blake2b(_encoded(client), key=self.secret, digest_size=16).digest())

    def discrete(self) -> list[list[Array]]:
        """Return the held clients' integer leaves; k > 2f of them have an honest majority."""
        return [update.discrete for update in self.held]

    def cohort(self, attackers: int) -> tuple[list[ClientId], Cohort]:
        """Return the clients in a fixed order, and their buckets. The buffer stays as it is."""
        clients = sorted(self.counts, key=_encoded)
        counts = np.array([self.counts[client] for client in clients])
        masses = cap_counts(counts, attackers)
        held = sorted(self.held, key=lambda update: _encoded(update.client))
        folded = sorted(self.means)
        rows = [update.row for update in held] + [self.means[bucket] for bucket in folded]
        points = Points(ListedRows([[row] for row in rows], rows[0].dtype))
        if not folded:
            return clients, Cohort(points, np.arange(len(clients)), np.ones(len(clients)), masses)

        places = self._places()
        mixing = averaging_matrix(
            np.array([places[update.client] for update in held] + folded),
            np.array([self.counts[u.client] for u in held] + [self.totals[b] for b in folded]),
        )
        bucket_of = np.array([places[client] for client in clients])
        shares = shares_within(bucket_of, counts)
        return clients, Cohort(points.mix(mixing), bucket_of, shares, masses)

    def _places(self) -> dict[ClientId, int]:
        held = {update.client for update in self.held}
        places = {c: self.ticket(c) % self.buckets for c in self.counts if c not in held}
        sizes = np.bincount(list(places.values()), minlength=self.buckets)
        emptiest = sorted((size, bucket) for bucket, size in enumerate(sizes.tolist()))
        for update in sorted(self.held):
            size, places[update.client] = emptiest[0]
            heapq.heapreplace(emptiest, (size + 1, places[update.client]))
        return places

    def _fold(self, update: Held) -> None:
        bucket = update.ticket % self.buckets
        count, total = self.counts[update.client], self.totals.get(bucket, 0.0)
        self.totals[bucket] = total + count
        if bucket not in self.means:
            self.means[bucket] = update.row
            return
        # Moving the heavier row towards the lighter keeps every intermediate value finite.
        heavy, light = self.means[bucket], update.row
        if count > total:
            heavy, light = light, heavy
        share = min(count, total) / (count + total)
        largest = np.finfo(heavy.dtype).max
        with np.errstate(all="ignore"):
            light *= share
            light -= heavy * share
            heavy += light
        self.means[bucket] = np.clip(heavy, -largest, largest, out=heavy)


def _encoded(client: ClientId) -> bytes:
    text = f"s{client}" if isinstance(client, str) else f"i{client:x}"
    return text.encode(errors="surrogatepass")
