"""The parties to a run. They work alike in the driver's process and as actors."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
import ray

from fedrobust.geometry import Array
from fedrobust.lab.attacks import Poison, Scene
from fedrobust.lab.data import Samples
from fedrobust.lab.schedule import Turn
from fedrobust.lab.settings import Settings
from fedrobust.streaming.aggregator import Aggregator
from fedrobust.streaming.tally import RoundResult


class Parcel(NamedTuple):
    """Several clients' updates. Between actors, the rows lie in the object store."""

    turns: list[Turn]
    counts: list[float]
    rows: Any

    def opened(self) -> "Parcel":
        is_stored = isinstance(self.rows, ray.ObjectRef)
        return self._replace(rows=ray.get(self.rows)) if is_stored else self


class Client:
    """Its shard and its random stream follow from its id, so it acts the same on any host."""

    def __init__(self, settings: Settings, shard: Array, client: int) -> None:
        self._settings = settings
        self._shard = shard
        self._rng = np.random.default_rng([settings.seed, 2, client])
        self._velocity: Array | float = 0.0

    def update(self, model: Array, poison: Poison | None = None) -> tuple[Array, int]:
        """Return a running average of its gradients over the local steps, and their batches."""
        settings = self._settings
        training: Samples = settings.data.value.training
        batches = int(self._rng.integers(settings.pooled_batches)) + 1
        total: Array | float = 0.0
        for step in range(settings.local_steps):
            drawn = self._rng.integers(len(self._shard), size=batches * settings.batch_size)
            batch = training.take(self._shard[drawn])
            local = model - settings.learning_rate * total if step else model
            total = total + settings.task.value.gradient(local, poison(batch) if poison else batch)
        self._velocity *= settings.momentum
        self._velocity += np.asarray((1 - settings.momentum) * total, np.float32)
        return np.array(self._velocity), batches


class ClientHost:
    """Hosts some of the clients of each run. Byzantine ones collude, so they share a host."""

    def __init__(self, *, is_actor: bool) -> None:
        self._store = ray.put if is_actor else np.asarray
        self._runs: dict[str, tuple[Settings, dict[int, Client]]] = {}

    def start(self, run: str, settings: Settings, clients: list[int]) -> None:
        labels = settings.data.value.training.labels
        shards = settings.partition.value(
            labels, settings.honest, np.random.default_rng(settings.seed)
        )
        shards = [*shards, *[np.arange(len(labels))] * settings.attackers]
        self._runs[run] = settings, {c: Client(settings, shards[c], c) for c in clients}

    def stop(self, run: str) -> None:
        self._runs.pop(run, None)

    def train(self, run: str, turns: list[Turn], models: dict[int, Array]) -> Parcel:
        clients = self._runs[run][1]
        turns = [turn for turn in turns if turn.client in clients]
        with np.errstate(all="ignore"):  # An attack may well make training diverge.
            made = [clients[turn.client].update(models[turn.round]) for turn in turns]
        return Parcel(
            turns, [count for _, count in made], self._store(np.array([u for u, _ in made]))
        )

    def attack(
        self, run: str, round: int, model: Array, defence: Aggregator | None, *parcels: Parcel
    ) -> tuple[Parcel, Array | None]:
        """Return the forged updates, and the honest mean that they are meant to hide."""
        settings, clients = self._runs[run]
        honest = [parcel.opened() for parcel in parcels]
        seen = np.array([row for parcel in honest for row in parcel.rows if np.isfinite(row).all()])
        if not len(seen):
            return Parcel([], [], []), None
        adversary, ids = settings.attack.value, range(settings.honest, settings.clients)
        claim = adversary.count or settings.pooled_batches

        def pack(rows: Array) -> Parcel:
            return Parcel([Turn(c, round) for c in ids[: len(rows)]], [claim] * len(rows), rows)

        def probe(rows: Array) -> Array:
            assert defence is not None, "sent for a line search, and for a user's attack"
            result = conduct(deepcopy(defence), [pack(rows), *honest])
            return scene.mean if result is None else np.asarray(result.value)

        def train(poison: Poison | None) -> Array:
            return np.array([clients[client].update(model, poison)[0] for client in ids])

        rng = np.random.default_rng([settings.seed, 3, round])
        scene = Scene(seen, settings.attackers, round, rng, train, probe)
        with np.errstate(all="ignore"):
            forged = adversary.forge(scene) if settings.present_attackers else seen[:0]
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

    def aggregate(self, run: str, *parcels: Parcel) -> RoundResult | None:
        return conduct(self._aggregators[run], [parcel.opened() for parcel in parcels])


def conduct(aggregator: Aggregator, parcels: Sequence[Parcel]) -> RoundResult | None:
    """Run one round. One that too few clients turn up for is discarded."""
    for parcel in parcels:
        for (client, round), count, row in zip(*parcel, strict=True):
            if result := aggregator.submit(client, row, count=count, round=round).result:
                return result
    try:
        aggregator._tally.attackers()
    except ValueError:
        aggregator.discard_round()
        return None
    return aggregator.close_round()
