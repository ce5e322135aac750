"""The parties to a run. They work alike in the driver's process and as actors."""

from collections import deque
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import ray

from fedrobust.geometry import Array
from fedrobust.lab.arrivals import Turn
from fedrobust.lab.client import Client, Server, deal_shards
from fedrobust.lab.data import Data
from fedrobust.lab.scene import Poison, Scene
from fedrobust.lab.settings import Settings
from fedrobust.rounds.result import RoundResult
from fedrobust.streaming.aggregator import Aggregator

_AGGREGATES_SHOWN = 50


class Messages(NamedTuple):
    """Several clients' updates. Between actors, the rows lie in the object store."""

    turns: list[Turn]
    counts: list[float]
    rows: Any
    reference: Array | None = None  # It travels with the attackers' batch, since they know it.

    def opened(self) -> "Messages":
        is_stored = isinstance(self.rows, ray.ObjectRef)
        return self._replace(rows=ray.get(self.rows)) if is_stored else self


class Leaves(NamedTuple):
    """Shows the aggregator a model with buffers as a real server sees it: leaf by leaf, and with
    the buffers' new values, not their changes. Any other model stays flat.
    """

    edges: Array | None = None
    buffers: Array = np.zeros(0)  # as they are now, in the updates' unit

    @classmethod
    def of(cls, settings: Settings, model: Array, round: int) -> "Leaves":
        if not (size := getattr(settings.task.value, "buffer_size", 0)):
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


@dataclass
class _Run:
    settings: Settings
    clients: dict[int, Client]
    counts: Array  # those that honest clients may send
    start: Array
    server: Server | None
    aggregates: deque[Array] = field(default_factory=lambda: deque(maxlen=_AGGREGATES_SHOWN))
    attack_state: dict[Any, Any] = field(default_factory=dict)

    def counted(self, counts: list[Any]) -> list[float]:
        return counts if self.settings.rule.value["counts"] else [1.0] * len(counts)


class ClientHost:
    """Hosts some of the clients of each run. Byzantine ones collude, so they share a host."""

    def __init__(self, *, is_actor: bool) -> None:
        self._store = ray.put if is_actor else np.asarray
        self._runs: dict[str, _Run] = {}

    def start(
        self, key: str, clients: list[int], settings: Settings, data: Data, model: Array
    ) -> None:
        settings = settings.with_data(data)
        shards = deal_shards(settings)
        counts = np.arange(settings.pooled_batches) + 1
        if settings.counts == "shards":
            counts = np.array([len(shard) for shard in shards[: settings.honest]])
        hosted = {client: Client(settings, shards[client], client) for client in clients}
        server = Server(settings) if settings.uses_reference else None
        self._runs[key] = _Run(settings, hosted, counts, model, server)

    def stop(self, key: str) -> None:
        self._runs.pop(key, None)

    def train(self, key: str, turns: list[Turn], models: dict[int, Array]) -> Messages:
        run = self._runs[key]
        turns = [turn for turn in turns if turn.client in run.clients]
        with np.errstate(all="ignore"):  # An attack may well make training diverge.
            made = [run.clients[client].update(models[round], round) for client, round in turns]
        rows = self._store(np.array([row for row, _ in made]))
        return Messages(turns, run.counted([count for _, count in made]), rows)

    def attack(
        self,
        key: str,
        round: int,
        attackers: list[int],
        model: Array,
        last_aggregate: Array | None,
        defence: Aggregator | None,
        *batches: Messages,
    ) -> tuple[Messages, Array | None]:
        """Return the forged updates, and the honest mean that they are meant to hide."""
        run = self._runs[key]
        if last_aggregate is not None:
            run.aggregates.append(last_aggregate)
        honest = [batch.opened() for batch in batches]
        seen = np.array([row for batch in honest for row in batch.rows if np.isfinite(row).all()])
        with np.errstate(all="ignore"):
            reference = run.server.reference(model, round) if run.server else None
        if not len(seen):
            return Messages([], [], [], reference), None
        adversary = run.settings.attack.value
        # An id stands for the same client as its remainder by the number of clients.
        alias = adversary.fresh_ids * round * run.settings.clients

        def pack(rows: Array) -> Messages:
            turns = [Turn(client + alias, round) for client in attackers[: len(rows)]]
            counts = run.counted([adversary.claim(run.counts)] * len(rows))
            return Messages(turns, counts, rows, reference)

        def probe(rows: Array) -> Array:
            assert defence is not None, "sent for a line search, and for a user's attack"
            leaves = Leaves.of(run.settings, model, round)
            result = conduct(deepcopy(defence), leaves, [pack(rows), *honest])
            return scene.mean if result is None else np.asarray(result.value)

        def train(poison: Poison | list[Poison] | None, *, penalty: float = 0) -> Array:
            poisons = poison if isinstance(poison, list) else [poison] * len(attackers)
            pairs = zip(attackers, poisons, strict=True)
            return np.array([run.clients[c].update(model, round, p, penalty)[0] for c, p in pairs])

        rng = np.random.default_rng([run.settings.seed, 3, round])
        known = model, run.start, tuple(run.aggregates), run.attack_state, reference
        scene = Scene(seen, len(attackers), round, rng, train, probe, *known)
        with np.errstate(all="ignore"):
            forged = adversary.forge(scene) if attackers else seen[:0]
            return pack(forged)._replace(rows=self._store(forged)), scene.mean


class AggregatorHost:
    """Serves several runs at once, since starting an actor takes longer than a short run."""

    def __init__(self) -> None:
        self._aggregators: dict[str, Aggregator] = {}

    def start(self, run: str, aggregator: Aggregator) -> None:
        self._aggregators[run] = aggregator

    def stop(self, run: str) -> None:
        self._aggregators.pop(run, None)

    def defence(self, run: str) -> Aggregator:
        return self._aggregators[run]

    def aggregate(self, run: str, leaves: Leaves, *batches: Messages) -> RoundResult | None:
        return conduct(self._aggregators[run], leaves, [batch.opened() for batch in batches])


def conduct(
    aggregator: Aggregator, leaves: Leaves, batches: Sequence[Messages]
) -> RoundResult | None:
    """Run one round. One that too few clients turn up for is discarded."""
    if batches[0].reference is not None:
        aggregator.set_reference(leaves.split(batches[0].reference))
    for batch in batches:
        for (client, round), count, row in zip(*batch[:3], strict=True):
            if result := aggregator.submit(
                client, leaves.split(row), count=count, round=round
            ).result:
                return leaves.joined(result)
    if aggregator.can_close:
        return leaves.joined(aggregator.close_round())
    aggregator.discard_round()
    return None
