"""What a coordinator and its shards tell each other about updates.

A sender *stages* a piece on every shard, and then asks the coordinator, whose answer alone decides
whether the update counts. The decisions form a numbered list, which every shard follows in order.
Senders carry it to the shards in batches, so the coordinator calls none until the round closes.
"""

from typing import NamedTuple, TypeAlias

from fedrobust.rules.round import ClientId
from fedrobust.streaming.buffer import Dealing
from fedrobust.streaming.spill import Spilling
from fedrobust.streaming.transactions import Undo


class Generation(NamedTuple):
    """One opening of a round on the shards. Nothing that was staged in another is left there."""

    serial: int
    round: int
    nonce: int  # If every actor restarts at once, so do the serial numbers.


class Staged(NamedTuple):
    """A sender's proof that every shard has its piece.

    Attributes:
        token: The name that the pieces have there.
        generation: The one that all shards were in, or None if they differed.
        received: How many of the ledger's entries all shards have.
        round: The open round, unless one of them cannot be sure of it.
    """

    token: bytes
    generation: Generation | None
    received: int
    round: int | None


class StaleEpoch(Exception):
    """The shards have been opened anew, so the pieces must be staged again."""


class Fold(NamedTuple):
    token: bytes
    client: ClientId
    mass: float


class Drop(NamedTuple):
    token: bytes


class Redeal(NamedTuple):
    dealing: Dealing
    spilling: Spilling | None


Entry: TypeAlias = Fold | Drop | Redeal


class Batch(NamedTuple):
    """The entries from number `first` on. A shard may get it twice, late, or never."""

    generation: Generation
    first: int
    entries: list[Entry]


class Ledger:
    """The decisions of one generation that some shard may still lack."""

    def __init__(self, generation: Generation) -> None:
        self.generation = generation
        self._first = 0
        self._entries: list[Entry] = []
        self._handed_out = 0

    @property
    def length(self) -> int:
        return self._first + len(self._entries)

    def append(self, entry: Entry, undo: Undo) -> None:
        undo.assign(self, "_entries", [*self._entries, entry])

    def confirm(self, received: int) -> None:
        """Forget the entries that every shard has."""
        if received > self._first:
            self._first, self._entries = received, self._entries[received - self._first :]

    def outstanding(self) -> Batch:
        return Batch(self.generation, self._first, self._entries)

    def due(self, size: int) -> Batch | None:
        """Return a batch for every `size` entries. It makes up for any that a sender has lost."""
        if self.length < self._handed_out + size:
            return None
        self._handed_out = self.length
        return self.outstanding()


def lost_columns(round: int) -> RuntimeError:
    return RuntimeError(
        f"a shard failed and lost its columns of round {round}; call discard_round() and have "
        f"the clients submit again"
    )
