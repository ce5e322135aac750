"""One client's local training."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import repeat

import numpy as np

from fedrobust.geometry import Array
from fedrobust.lab import partitions
from fedrobust.lab.scene import Poison
from fedrobust.lab.settings import Settings


def deal_shards(settings: Settings) -> list[Array]:
    """Return each client's row numbers. Attackers have data like everyone's together."""
    data, partition = settings.data.value, settings.partition.value
    rng, rows = np.random.default_rng(settings.seed), len(data.training.labels)
    keys = data.users if partition is partitions.users else data.training.labels
    shards = list(partition(keys, settings.honest, rng))
    if settings.local_epochs:  # An epoch should take them as long as anyone else.
        size = rows // settings.honest
        return shards + [rng.choice(rows, size, replace=False) for _ in range(settings.attackers)]
    return shards + [np.arange(rows)] * settings.attackers


class Client:
    """Its shard and its random stream follow from its id, so it acts the same on any host."""

    def __init__(self, settings: Settings, shard: Array, client: int) -> None:
        self._settings = settings
        self._training = settings.shaped(settings.data.value.training)
        self._shard = shard
        self._rng = np.random.default_rng([settings.seed, 2, client])
        self._velocity: Array | float = 0.0

    def update(
        self, model: Array, round: int, poison: Poison | None = None, penalty: float = 0
    ) -> tuple[Array, int]:
        """Return how far it lowered the model, over the learning rate, and its count.

        Without momentum, that is the sum of its gradients.
        """
        settings, task = self._settings, self._settings.task.value
        rate, first_buffer = settings.rate(round), len(model) - getattr(task, "buffer_size", 0)
        pooled = int(self._rng.integers(settings.pooled_batches)) + 1
        total, local = np.zeros_like(model), model
        for rows in self._batches(pooled):
            batch = self._training.take(rows)
            gradient = task.gradient(local, poison(batch) if poison else batch)
            if first_buffer < len(model):
                gradient[first_buffer:] /= rate
            if proximal := settings.proximal + penalty:  # FedProx adds μ (local - model).
                total[:first_buffer] *= 1 - proximal * rate
            total += gradient
            local = model - rate * total
        self._velocity *= settings.momentum
        self._velocity += (1 - settings.momentum) * total[:first_buffer]
        total[:first_buffer] = self._velocity
        return total, len(self._shard) if settings.counts == "shards" else pooled

    def _batches(self, pooled: int) -> Iterator[Array]:
        settings, shard, size = self._settings, self._shard, self._settings.batch_size
        if settings.local_epochs is None:
            for _ in range(settings.local_steps):
                yield shard[self._rng.integers(len(shard), size=pooled * size)]
            return
        for _ in range(settings.local_epochs):
            # BatchNorm cannot train on one sample, so a last single row joins the batch before.
            yield from np.split(self._rng.permutation(shard), range(size, len(shard) - 1, size))


class Server(Client):
    """Makes the reference: a client's steps, each on all of a few clean samples."""

    def __init__(self, settings: Settings) -> None:
        rng = np.random.default_rng([settings.seed, 4])
        samples = rng.choice(settings.reference_pool, settings.reference_samples, replace=False)
        super().__init__(settings, samples, settings.clients)
        self._made = deque[Array](maxlen=settings.reference_delay + 1)

    def reference(self, model: Array, round: int) -> Array:
        self._made.append(self.update(model, round)[0])
        return self._made[0]

    def _batches(self, pooled: int) -> Iterator[Array]:
        settings = self._settings
        epoch = math.ceil(len(self._training.labels) / settings.honest / settings.batch_size)
        return repeat(self._shard, epoch * (settings.local_epochs or 0) or settings.local_steps)
