"""One round's updates in O(kd) memory, whatever the number of clients."""

import heapq
import math
import sys
import tempfile
from collections.abc import Collection, Sequence
from functools import partial
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from fedrobust.geometry import Array, ListedRows, Points, Rows
from fedrobust.rounds.buckets import Bucketing, averaging_matrix, cap_counts, shares_within
from fedrobust.rules.round import ClientId
from fedrobust.streaming.pool import RowPool
from fedrobust.streaming.spill import Spill, SpilledRow, SpillError, Spilling
from fedrobust.streaming.transactions import Undo
from fedrobust.updates.tree import Path

_MERGED_WIDTH = 2**15  # columns that stay in the cache


class Bucket(NamedTuple):
    """The flat mean of one or more updates, their total count, and one's integer leaves.

    Attributes:
        coded: The float leaves that came as narrow integers. It serves only for a warning.
    """

    row: Array | SpilledRow
    discrete: list[Array]
    mass: float
    coded: tuple[Path, ...] = ()

    @property
    def stored(self) -> tuple[Any, ...]:
        """What a checkpoint holds of it."""
        return self.row, self.discrete, self.mass

    def with_mass(self, mass: float) -> "Bucket":
        return self if mass == self.mass else self._replace(mass=mass)

    def merged(self, other: "Bucket", out: Array) -> "Bucket":
        """Return the mean of both, with its row in `out`. Neither changes."""
        # Moving the heavier row towards the lighter keeps every intermediate value finite.
        heavy, light = (other, self) if self.mass < other.mass else (self, other)
        share = light.mass / (self.mass + other.mass)
        largest = np.finfo(out.dtype).max
        with np.errstate(all="ignore"):
            for start in range(0, len(out), _MERGED_WIDTH):
                columns = slice(start, start + _MERGED_WIDTH)
                base = heavy.row[columns]
                mean = np.multiply(light.row[columns], share, out=out[columns])
                mean -= base * share
                mean += base
                mean.clip(-largest, largest, out=mean)
        return Bucket(out, other.discrete, self.mass + other.mass)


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


class Dealing(NamedTuple):
    """How a round's clients are dealt into buckets.

    Attributes:
        buckets: The most buckets (k).
        attackers: How many clients may have made up their counts.
        trusted: The clients who are kept apart, each in one more bucket.
        excluded: The clients who are left out when the updates are dealt anew.
        is_capped: Whether counts are capped within a bucket. A plain mean needs the real ones.
    """

    buckets: int
    attackers: int
    trusted: frozenset[ClientId]
    excluded: frozenset[ClientId] = frozenset()
    is_capped: bool = True


class BucketBuffer:
    """Folds each update into one of k running means, but holds k of them back until the end.

    A keyed hash of its id gives each client a secret ticket. The k highest tickets are held; any
    other update is folded into the bucket that its ticket names. At the end the held updates fill
    up the emptiest buckets. So no bucket is empty, k clients or fewer get one each, and neither
    the choice of id nor the order of arrival has any say in who shares a bucket.

    Folding cannot wait for the round's cap on counts. It uses the greatest count so far that the
    attackers cannot have made up.

    `spilling` decides only where the rows lie, and changes no bit of them. No row is ever
    written twice, so a change can be undone, and copies of a buffer can share rows.
    """

    def __init__(
        self, dealing: Dealing, secret: bytes, spilling: Spilling | None, pool: RowPool
    ) -> None:
        self.dealing = dealing
        self.secret = secret
        self.spilling = spilling
        self.pool = pool
        self.counts: dict[ClientId, float] = {}
        self.trimmed: dict[ClientId, float] = {}  # counts that were folded at less than their claim
        self.greatest: list[float] = []  # a heap of the f + 1 greatest counts
        self.held: list[Held] = []  # a heap
        self.apart: list[Held] = []
        self.folded: dict[int, Bucket] = {}
        self._spill: Spill | None = None
        self._placed: dict[ClientId, int] = {}

    @property
    def size(self) -> int:
        """How many buckets are in use."""
        return len(self.held) + len(self.apart)

    def add(self, client: ClientId, update: Bucket, undo: Undo) -> None:
        """Keep the update, which the caller must no longer change."""
        lowest = self.held[0] if self.held else None
        undo.note(partial(self._restore_heaps, client, lowest, len(self.held)))
        undo.put(self.counts, client, update.mass)
        if client in self.dealing.trusted:
            self.apart.append(Held(0, client, self.shelved(update)))
            return
        ticket = self._ticket(client)
        heapq.heappush(self.greatest, update.mass)
        if len(self.greatest) > self.dealing.attackers + 1:
            heapq.heappop(self.greatest)
        if len(self.held) < self.dealing.buckets:
            heapq.heappush(self.held, Held(ticket, client, self.shelved(update)))
        elif ticket < self.held[0].ticket:
            self._fold(Held(ticket, client, update), undo)
        else:
            arrival = Held(ticket, client, self.shelved(update))
            self._fold(heapq.heapreplace(self.held, arrival), undo)

    def redealt(self, dealing: Dealing, spilling: Spilling | None) -> "BucketBuffer":
        """Return a buffer of the same updates, dealt anew as far as they are still whole."""
        if self.folded:
            return self
        buckets = max(dealing.buckets, self.size)
        buffer = BucketBuffer(dealing._replace(buckets=buckets), self.secret, spilling, self.pool)
        for entry in self.held + self.apart:
            if entry.client not in dealing.excluded:
                buffer.add(entry.client, entry.update, Undo())
        return buffer

    def shelved(self, bucket: Bucket) -> Bucket:
        """Return the bucket with its row where the round's rows belong by now."""
        if self.spilling is None or len(self.held) < self.spilling.resident:
            return bucket
        try:
            if self._spill is None or self._spill.is_shared:
                self._spill = Spill(self.spilling.folder)
                for index, entry in enumerate(self.held):
                    self.held[index] = entry._replace(update=_stored(entry.update, self._spill))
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

    def sampled_coded(self) -> list[tuple[Path, ...]]:
        return [entry.update.coded for entry in self.held + self.apart]

    def clients(self) -> list[ClientId]:
        """Return the clients in an order that does not depend on their arrival."""
        return list(self._places())

    def has_own_bucket(self, chosen: Collection[ClientId]) -> Array:
        """Return which of the `clients` are among the `chosen`, and are kept apart."""
        apart = {entry.client for entry in self.apart if entry.client in chosen}
        return np.array([client in apart for client in self._places()])

    def owners(self) -> Array:
        """Return for each of the `parts` its place among the `clients`, or -1 if it is folded."""
        if not self.folded:
            return np.arange(self.size)
        whole = self.whole_rows()
        places = [place for place, client in enumerate(self._places()) if client in whole]
        return np.array(places + [-1] * len(self.folded))

    def bucketing(self, attackers: int, is_trusted: Array | None = None) -> Bucketing:
        """Return the buckets of the `clients`. The buffer stays as it is."""
        places = self._places()
        cap = self._cap
        bucket_of = np.array(list(places.values()))
        counts = np.array([self.counts[client] for client in places])
        used = [self.trimmed.get(client, min(self.counts[client], cap)) for client in places]
        shares = shares_within(bucket_of, np.array(used))
        return Bucketing(bucket_of, shares, cap_counts(counts, attackers, is_trusted))

    def points(self) -> Points:
        """Return the buckets' means."""
        if not self.folded:
            return as_points([entry.update for entry in self._whole()])
        places, parts = zip(*self.parts(), strict=True)
        masses = np.array([part.mass for part in parts])
        return as_points(parts).mix(averaging_matrix(np.array(places), masses))

    def whole_rows(self) -> dict[ClientId, Array | SpilledRow]:
        """Return the rows that are not folded, in the order of `parts`."""
        return {entry.client: entry.update.row for entry in self._whole()}

    def unmixed(self) -> Rows:
        """Return the rows that those means are formed from. An attacker has spoilt one at most."""
        return as_points([part for _, part in self.parts()]).rows

    def parts(self) -> list[tuple[int, Bucket]]:
        """Return what is held and what is folded, each with the number of its bucket."""
        places = self._places()
        cap = self._cap
        parts = []
        for _, client, update in self._whole():
            parts.append((places[client], update.with_mass(min(update.mass, cap))))
        return parts + sorted(self.folded.items())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_spill": None}

    @property
    def _cap(self) -> float:
        return self.greatest[0] if self.greatest and self.dealing.is_capped else math.inf

    def _whole(self) -> list[Held]:
        return sorted(self.held + self.apart, key=lambda entry: _encoded(entry.client))

    def _fold(self, entry: Held, undo: Undo) -> None:
        place = entry.ticket % self.dealing.buckets
        update = entry.update
        cap = self._cap
        mean = update.with_mass(min(update.mass, cap))
        if place in self.folded:
            mean = self.folded[place].merged(mean, self.pool.take())
        undo.put(self.folded, place, self.shelved(mean))
        if update.mass > cap:
            undo.put(self.trimmed, entry.client, cap)

    def _restore_heaps(self, client: ClientId, lowest: Held | None, size: int) -> None:
        """Take a client out of the heaps, whether or not it got in, and put back whom it ousted."""
        self.apart = [entry for entry in self.apart if entry.client != client]
        self.held = [entry for entry in self.held if entry.client != client]
        if lowest is not None and len(self.held) < size:
            self.held.append(lowest)
        heapq.heapify(self.held)
        counts = [count for own, count in self.counts.items() if own not in self.dealing.trusted]
        self.greatest = sorted(counts)[-self.dealing.attackers - 1 :]
        self._placed = {}

    def _ticket(self, client: ClientId) -> int:
        return int.from_bytes(blake2b(_encoded(client), key=self.secret, digest_size=16).digest())

    def _places(self) -> dict[ClientId, int]:
        """Return each client's bucket, in the order of `clients`."""
        if len(self._placed) != len(self.counts):  # Closing asks often, and this hashes every id.
            self._placed = self._deal()
        return self._placed

    def _deal(self) -> dict[ClientId, int]:
        clients = sorted(self.counts, key=_encoded)
        if not self.folded:
            return {client: place for place, client in enumerate(clients)}
        buckets = self.dealing.buckets
        whole = self.whole_rows()
        places = {each: self._ticket(each) % buckets for each in clients if each not in whole}
        sizes = np.bincount(list(places.values()), minlength=buckets)
        emptiest = sorted((size, bucket) for bucket, size in enumerate(sizes.tolist()))
        for entry in sorted(self.held):
            size, bucket = emptiest[0]
            places[entry.client] = bucket
            heapq.heapreplace(emptiest, (size + 1, bucket))
        apart = sorted((entry.client for entry in self.apart), key=_encoded)
        for place, client in enumerate(apart, start=buckets):
            places[client] = place
        return {client: places[client] for client in clients}


def _stored(bucket: Bucket, spill: Spill) -> Bucket:
    if isinstance(bucket.row, SpilledRow):
        return bucket
    return bucket._replace(row=spill.store(bucket.row))


def _encoded(client: ClientId) -> bytes:
    text = f"s{client}" if isinstance(client, str) else f"i{client:x}"
    return text.encode(errors="surrogatepass")
