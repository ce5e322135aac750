"""One round's updates in O(kd) memory, whatever the number of clients."""

import heapq
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from fedrobust.geometry import Array, ListedRows, Points
from fedrobust.rules.cohort import Cohort, averaging_matrix, shares_within
from fedrobust.rules.counts import cap_counts
from fedrobust.rules.rule import ClientId


class Bucket(NamedTuple):
    """The flat mean of one or more updates, their total count, and one's integer leaves."""

    row: Array
    discrete: list[Array]
    mass: float

    def merged(self, other: "Bucket") -> "Bucket":
        """Return the mean of both, in the memory of one. Neither may be used again."""
        # Moving the heavier row towards the lighter keeps every intermediate value finite.
        heavy, light = (self.row, other.row) if self.mass >= other.mass else (other.row, self.row)
        share = min(self.mass, other.mass) / (self.mass + other.mass)
        largest = np.finfo(heavy.dtype).max
        with np.errstate(all="ignore"):
            light *= share
            light -= heavy * share
            heavy += light
        np.clip(heavy, -largest, largest, out=heavy)
        return Bucket(heavy, other.discrete, self.mass + other.mass)


def as_points(buckets: list[Bucket]) -> Points:
    return Points(ListedRows([[bucket.row] for bucket in buckets], buckets[0].row.dtype))


class Held(NamedTuple):
    """An update that is still kept whole."""

    ticket: int
    client: ClientId
    update: Bucket


class BucketBuffer:
    """Folds each update into one of k running means, but holds k of them back until the end.

    A keyed hash of its id gives each client a secret ticket. The k highest tickets are held; any
    other update is folded into the bucket that its ticket names. At the end the held updates fill
    up the emptiest buckets. So no bucket is empty, k clients or fewer get one each, and neither
    the choice of id nor the order of arrival has any say in who shares a bucket.

    Folding cannot wait for the round's cap on counts. It uses the greatest count so far that
    `attackers` clients cannot have made up.
    """

    def __init__(self, buckets: int, secret: bytes, attackers: int) -> None:
        self.buckets = buckets
        self.secret = secret
        self.attackers = attackers
        self.counts: dict[ClientId, float] = {}
        self.trimmed: dict[ClientId, float] = {}  # counts that were folded at less than their claim
        self.greatest: list[float] = []
        self.held: list[Held] = []
        self.folded: dict[int, Bucket] = {}

    def add(self, client: ClientId, update: Bucket) -> None:
        """Take over the update, whose row may be overwritten."""
        self.counts[client] = update.mass
        is_settled = len(self.greatest) > self.attackers
        (heapq.heappushpop if is_settled else heapq.heappush)(self.greatest, update.mass)
        arrival = Held(self._ticket(client), client, update)
        if len(self.held) < self.buckets:
            heapq.heappush(self.held, arrival)
            return
        ticket, client, update = heapq.heappushpop(self.held, arrival)
        if update.mass > self.greatest[0]:
            update = update._replace(mass=self.greatest[0])
            self.trimmed[client] = update.mass
        place = ticket % self.buckets
        self.folded[place] = self.folded[place].merged(update) if place in self.folded else update

    def sampled_discrete(self) -> list[list[Array]]:
        """Return the held clients' integer leaves; k > 2f of them have an honest majority."""
        return [entry.update.discrete for entry in self.held]

    def cohort(self, attackers: int) -> tuple[list[ClientId], Cohort, list[list[Array]]]:
        """Return the clients in a fixed order, their buckets, and integer leaves from each bucket.

        The buffer stays as it is.
        """
        clients, cap = sorted(self.counts, key=_encoded), self.greatest[0]
        counts = np.array([self.counts[client] for client in clients])
        held = sorted(self.held, key=lambda entry: _encoded(entry.client))
        places = self._places() if self.folded else {c: place for place, c in enumerate(clients)}
        parts = [(places[e.client], e.update._replace(mass=min(e.update.mass, cap))) for e in held]
        parts += sorted(self.folded.items())
        points = as_points([part for _, part in parts])
        if self.folded:
            homes, masses = zip(*((place, part.mass) for place, part in parts), strict=True)
            points = points.mix(averaging_matrix(np.array(homes), np.array(masses)))
        bucket_of = np.array([places[client] for client in clients])
        used = np.array([self.trimmed.get(c, min(self.counts[c], cap)) for c in clients])
        discrete = {place: part.discrete for place, part in parts}
        cohort = Cohort(
            points, bucket_of, shares_within(bucket_of, used), cap_counts(counts, attackers)
        )
        return clients, cohort, [discrete[place] for place in range(points.size)]

    def _ticket(self, client: ClientId) -> int:
        return int.from_bytes(blake2b(_encoded(client), key=self.secret, digest_size=16).digest())

    def _places(self) -> dict[ClientId, int]:
        held = {entry.client for entry in self.held}
        places = {c: self._ticket(c) % self.buckets for c in self.counts if c not in held}
        sizes = np.bincount(list(places.values()), minlength=self.buckets)
        emptiest = sorted((size, bucket) for bucket, size in enumerate(sizes.tolist()))
        for entry in sorted(self.held):
            size, places[entry.client] = emptiest[0]
            heapq.heapreplace(emptiest, (size + 1, places[entry.client]))
        return places


def _encoded(client: ClientId) -> bytes:
    text = f"s{client}" if isinstance(client, str) else f"i{client:x}"
    return text.encode(errors="surrogatepass")
