"""One round's updates in O(kd) memory, whatever the number of clients."""

import heapq
import math
import sys
import tempfile
from collections.abc import Sequence
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from fedrobust.geometry import Array, ListedRows, Points, Rows
from fedrobust.rounds.buckets import Bucketing, averaging_matrix, cap_counts, shares_within
from fedrobust.rules.rule import ClientId
from fedrobust.streaming.spill import Spill, SpilledRow, SpillError, Spilling


class Bucket(NamedTuple):
    """The flat mean of one or more updates, their total count, and one's integer leaves."""

    row: Array | SpilledRow
    discrete: list[Array]
    mass: float

    def merged(self, other: "Bucket") -> "Bucket":
        """Return the mean of both, in the memory of one. Neither may be used again."""
        # Moving the heavier row towards the lighter keeps every intermediate value finite.
        rows = self.row[:], other.row[:]
        heavy, light = rows if self.mass >= other.mass else rows[::-1]
        share = min(self.mass, other.mass) / (self.mass + other.mass)
        largest = np.finfo(heavy.dtype).max
        with np.errstate(all="ignore"):
            light *= share
            light -= heavy * share
            heavy += light
        np.clip(heavy, -largest, largest, out=heavy)
        return Bucket(heavy, other.discrete, self.mass + other.mass)


def as_points(buckets: Sequence[Bucket]) -> Points:
    first = buckets[0].row
    return Points(ListedRows([[bucket.row] for bucket in buckets], first.dtype, threads_for(first)))


def threads_for(row: Array | SpilledRow) -> int:
    """Each thread holds a block of spilled rows, which a limit must cover on any machine."""
    return 2 if isinstance(row, SpilledRow) else sys.maxsize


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

    The `trusted` are kept apart, each in one more bucket.

    `spilling` decides only where the rows lie, and changes no bit of them.
    """

    def __init__(
        self,
        buckets: int,
        secret: bytes,
        attackers: int,
        spilling: Spilling | None,
        trusted: frozenset[ClientId],
    ) -> None:
        self.buckets = buckets
        self.secret = secret
        self.attackers = attackers
        self.spilling = spilling
        self.trusted = trusted
        self.counts: dict[ClientId, float] = {}
        self.trimmed: dict[ClientId, float] = {}  # counts that were folded at less than their claim
        self.greatest: list[float] = []
        self.held: list[Held] = []
        self.apart: list[Held] = []
        self.folded: dict[int, Bucket] = {}
        self._spill: Spill | None = None
        self._placed: dict[ClientId, int] = {}

    def add(self, client: ClientId, update: Bucket) -> None:
        """Take over the update, whose row may be overwritten. A disk error changes nothing."""
        if client in self.trusted:
            self.apart.append(Held(0, client, self.shelved(update)))
            self.counts[client] = update.mass
            return
        is_settled = len(self.greatest) > self.attackers
        cap = sorted([*self.greatest[:3], update.mass])[is_settled]  # The heap's next least.
        arrival = Held(self._ticket(client), client, update)
        if len(self.held) < self.buckets:
            heapq.heappush(self.held, arrival._replace(update=self.shelved(update)))
        elif arrival.ticket < self.held[0].ticket:
            self._fold(arrival, cap)
        else:
            arrival = arrival._replace(update=self.shelved(update))
            self._fold(self.held[0], cap)
            heapq.heapreplace(self.held, arrival)
        self.counts[client] = update.mass
        (heapq.heappushpop if is_settled else heapq.heappush)(self.greatest, update.mass)

    def shelved(self, bucket: Bucket) -> Bucket:
        """Return the bucket with its row where the round's rows belong by now."""
        if self.spilling is None or len(self.held) < self.spilling.resident:
            return bucket
        try:
            if self._spill is None or self._spill.is_shared:
                self._spill = spill = Spill(self.spilling.folder)
                for index, entry in enumerate(self.held):
                    self.held[index] = entry._replace(update=_stored(entry.update, spill))
            return _stored(bucket, self._spill)
        except OSError as error:
            if not self.spilling.is_required:
                return bucket
            folder = self.spilling.folder or tempfile.gettempdir()
            problem = f"cannot spill an update to {folder}: {error.strerror}"
            advice = "The round is as it was; make room and submit again, or pass another spill="
            raise SpillError(error.errno, f"{problem}. {advice}") from None

    def sampled_discrete(self) -> list[list[Array]]:
        """Return the held clients' integer leaves; k > 2f of them have an honest majority."""
        return [entry.update.discrete for entry in self.held + self.apart]

    def bucketing(self, attackers: int) -> tuple[list[ClientId], Bucketing]:
        """Return the clients in a fixed order, and their buckets. The buffer stays as it is."""
        clients, cap, places = sorted(self.counts, key=_encoded), self._cap, self._places()
        counts = np.array([self.counts[client] for client in clients])
        bucket_of = np.array([places[client] for client in clients])
        used = np.array([self.trimmed.get(c, min(self.counts[c], cap)) for c in clients])
        masses = cap_counts(counts, attackers, np.array([c in self.trusted for c in clients]))
        return clients, Bucketing(bucket_of, shares_within(bucket_of, used), masses)

    def points(self) -> Points:
        """Return the buckets' means."""
        places, parts = zip(*self.parts(), strict=True)
        if not self.folded:
            return as_points(parts)
        masses = np.array([part.mass for part in parts])
        return as_points(parts).mix(averaging_matrix(np.array(places), masses))

    def whole_rows(self) -> dict[ClientId, Array | SpilledRow]:
        """Return the rows that are not folded, in the order of `points`."""
        entries = sorted(self.held + self.apart, key=lambda entry: _encoded(entry.client))
        return {entry.client: entry.update.row for entry in entries}

    def unmixed(self) -> Rows:
        """Return the rows that those means are formed from. An attacker has spoilt one at most."""
        return as_points([part for _, part in self.parts()]).rows

    def parts(self) -> list[tuple[int, Bucket]]:
        """Return what is held and what is folded, each with the number of its bucket."""
        places, cap = self._places(), self._cap
        held = sorted(self.held + self.apart, key=lambda entry: _encoded(entry.client))
        parts = [(places[e.client], e.update._replace(mass=min(e.update.mass, cap))) for e in held]
        return parts + sorted(self.folded.items())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_spill": None}

    @property
    def _cap(self) -> float:
        return self.greatest[0] if self.greatest else math.inf

    def _fold(self, entry: Held, cap: float) -> None:
        place, update = entry.ticket % self.buckets, entry.update
        capped = update._replace(mass=min(update.mass, cap))
        mean = self.folded[place].merged(capped) if place in self.folded else capped
        self.folded[place] = self.shelved(mean)
        if update.mass > cap:
            self.trimmed[entry.client] = cap

    def _ticket(self, client: ClientId) -> int:
        return int.from_bytes(blake2b(_encoded(client), key=self.secret, digest_size=16).digest())

    def _places(self) -> dict[ClientId, int]:
        if len(self._placed) != len(self.counts):  # Closing asks twice, and this hashes every id.
            self._placed = self._deal()
        return self._placed

    def _deal(self) -> dict[ClientId, int]:
        if not self.folded:
            return {client: place for place, client in enumerate(sorted(self.counts, key=_encoded))}
        held = {entry.client for entry in self.held + self.apart}
        places = {c: self._ticket(c) % self.buckets for c in self.counts if c not in held}
        sizes = np.bincount(list(places.values()), minlength=self.buckets)
        emptiest = sorted((size, bucket) for bucket, size in enumerate(sizes.tolist()))
        for entry in sorted(self.held):
            size, places[entry.client] = emptiest[0]
            heapq.heapreplace(emptiest, (size + 1, places[entry.client]))
        apart = sorted((entry.client for entry in self.apart), key=_encoded)
        return places | {client: self.buckets + place for place, client in enumerate(apart)}


def _stored(bucket: Bucket, spill: Spill) -> Bucket:
    is_there = isinstance(bucket.row, SpilledRow)
    return bucket if is_there else bucket._replace(row=spill.store(bucket.row[:]))


def _encoded(client: ClientId) -> bytes:
    text = f"s{client}" if isinstance(client, str) else f"i{client:x}"
    return text.encode(errors="surrogatepass")
