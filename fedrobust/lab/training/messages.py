"""What passes between the parties to a run, and what the aggregator makes of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import ray

from fedrobust.geometry import Array
from fedrobust.lab.data import Samples
from fedrobust.lab.scenario.settings import Settings
from fedrobust.lab.training.arrivals import Turn
from fedrobust.lab.training.tasks import Task
from fedrobust.rounds.result import RoundResult
from fedrobust.rounds.values import NO_SERVER, ServerView
from fedrobust.streaming.aggregator import Aggregator, open_round_of


class Messages(NamedTuple):
    """Several clients' updates. Between actors, the rows lie in the object store."""

    turns: list[Turn]
    counts: list[float]
    rows: Any
    # These travel with the attackers' batch, since they know them.
    reference: Array | None = None
    server: ServerView = NO_SERVER

    def opened(self) -> "Messages":
        is_stored = isinstance(self.rows, ray.ObjectRef)
        return self._replace(rows=ray.get(self.rows)) if is_stored else self

    def followed_by(self, other: "Messages") -> "Messages":
        rows = np.array([*self.rows, *other.rows])
        turns = self.turns + other.turns
        return self._replace(turns=turns, counts=self.counts + other.counts, rows=rows)


class Leaves(NamedTuple):
    """Shows the aggregator a model with buffers as a real server sees it: leaf by leaf, and with
    the buffers' new values, not their changes. Any other model stays flat.
    """

    edges: Array | None = None
    buffers: Array = np.zeros(0)  # as they are now, in the updates' unit

    @classmethod
    def of(cls, settings: Settings, model: Array, round: int) -> "Leaves":
        size = getattr(settings.task.value, "buffer_size", 0)
        if not size:
            return cls()
        return cls(settings.task.value.edges, model[-size:] / settings.rate(round))

    def split(self, row: Array) -> Any:
        return row if self.edges is None else np.split(self._flipped(row), self.edges)

    def joined(self, result: RoundResult) -> RoundResult:
        if self.edges is None:
            return result
        return replace(result, value=self._flipped(np.concatenate(result.value)))

    def _flipped(self, row: Array) -> Array:
        first = len(row) - len(self.buffers)
        with np.errstate(all="ignore"):
            return np.concatenate([row[:first], self.buffers - row[first:]])


@dataclass(frozen=True)
class Loss:
    """The loss on the server's samples, once the model has taken an update at the clients' rate."""

    task: Task
    samples: Samples
    model: Array
    rate: float
    leaves: Leaves

    def __call__(self, update: Array) -> float:
        with np.errstate(all="ignore"):
            change = self.leaves._flipped(np.broadcast_to(update, self.model.shape))
            changed = (self.model - self.rate * change).astype(self.model.dtype)
            _, loss = self.task.score(changed, self.samples)
        return math.inf if math.isnan(loss) else float(loss)


def conduct(
    aggregator: Aggregator, leaves: Leaves, batches: Sequence[Messages]
) -> RoundResult | None:
    """Run one round. One that too few clients turn up for is discarded."""
    open_round_of(aggregator).server = batches[0].server
    if batches[0].reference is not None:
        aggregator.set_reference(leaves.split(batches[0].reference))
    for batch in batches:
        for (client, round), count, row in zip(batch.turns, batch.counts, batch.rows, strict=True):
            receipt = aggregator.submit(client, leaves.split(row), count=count, round=round)
            if receipt.result:
                return leaves.joined(receipt.result)
    if aggregator.can_close:
        return leaves.joined(aggregator.close_round())
    aggregator.discard_round()
    return None


def bucket_means(
    buckets: list[list[int]],
    least: int,
    honest: Sequence[Messages],
    attackers: list[int],
    round: int,
) -> tuple[Messages, list[int]]:
    """Return the clean buckets' means, and one attacker from each spoilt bucket.

    A bucket goes by its highest id, which is an attacker's if it has one. Attackers who know every
    update can cancel the others in their bucket, so they are left to choose its mean outright.
    """
    sent = {}
    for batch in honest:
        for turn, count, row in zip(batch.turns, batch.counts, batch.rows, strict=True):
            if turn.round == round:
                sent[turn.client] = count, row
    clean = Messages([], [], [])
    leaders = []
    for members in buckets:
        survivors = [client for client in members if client in sent or client in attackers]
        if len(survivors) < least:
            continue
        if max(members) in attackers:
            leaders.append(max(members))
            continue
        counts, rows = zip(*(sent[client] for client in survivors), strict=True)
        clean.turns.append(Turn(max(members), round))
        clean.counts.append(sum(counts))
        with np.errstate(all="ignore"):
            clean.rows.append(np.average(rows, axis=0, weights=counts).astype(np.float32))
    return clean, leaders
