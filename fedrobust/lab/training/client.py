"""One client's local training."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from copy import copy, deepcopy
from itertools import repeat
from typing import Any

import numpy as np

from fedrobust.clients.alignment import align_labels
from fedrobust.geometry import Array
from fedrobust.lab.attacks.scene import Poison, Projection
from fedrobust.lab.data import Samples, partitions
from fedrobust.lab.scenario.settings import Settings
from fedrobust.lab.training.torch_task import LocalRound, TorchTask


def deal_shards(settings: Settings) -> list[Array]:
    """Return each client's row numbers. Attackers have data like everyone's together."""
    data = settings.data.value
    partition = settings.partition.value
    rng = np.random.default_rng(settings.seed)
    rows = len(data.training.labels)
    keys = data.users if partition is partitions.users else partitions.strata(data.training)
    shards = list(partition(keys, settings.honest, rng))
    if settings.local_epochs:  # An epoch should take them as long as anyone else.
        size = rows // settings.honest
        return shards + [rng.choice(rows, size, replace=False) for _ in range(settings.attackers)]
    return shards + [np.arange(rows)] * settings.attackers


def server_rows(settings: Settings) -> Array:
    """Return the row numbers of the server's clean samples."""
    rng = np.random.default_rng([settings.seed, 4])
    return rng.choice(settings.reference_pool, settings.reference_samples, replace=False)


class Client:
    """Its shard and its random stream follow from its id, so it acts the same on any host."""

    def __init__(self, settings: Settings, shard: Array, client: int) -> None:
        self._settings = settings
        self._training = settings.shaped(settings.data.value.training)
        self._shard = shard
        self._id = client
        self._rng = np.random.default_rng([settings.seed, 2, client])
        self._velocity: Array | float = 0.0
        self._state: dict[Any, Any] = {}
        self._logit_offsets: Array | None = None
        self._cumulative_weights: Array | None = None
        if settings.aligns(client):
            _, labels, classes = self._training
            own = align_labels(labels[shard], classes=classes, noise=settings.align_noise)
            self._logit_offsets = own.logit_offsets
            self._cumulative_weights = own.sample_weights.cumsum()[:-1]

    def branched(self) -> "Client":
        """Return a copy whose training leaves this one as it is."""
        other = copy(self)
        other._rng, other._velocity, other._state = deepcopy(
            (self._rng, self._velocity, self._state)
        )
        return other

    def update(
        self,
        model: Array,
        round: int,
        poison: Poison | None = None,
        penalty: float = 0,
        project: Projection | None = None,
    ) -> tuple[Array, int]:
        """Return how far it lowered the model, over the learning rate, and its count.

        Without momentum, that is the sum of its gradients.
        """
        settings = self._settings
        task = settings.task.value
        rate = settings.rate(round)
        parameters = slice(len(model) - getattr(task, "buffer_size", 0))
        pooled = int(self._rng.integers(settings.pooled_batches)) + 1
        batches: Iterator[Samples] = map(self._training.take, self._batches(pooled))
        if poison:
            batches = map(poison, batches)
        proximal = settings.proximal + penalty

        if isinstance(task, TorchTask):
            _seed_torch(settings.seed, self._id, round)
        if isinstance(task, TorchTask) and task._takes_own_steps:
            local = LocalRound(self._id, round, self._state, rate, iter(()))
            constrained = _constraint(
                model, rate, parameters, proximal, settings.weight_decay, project
            )
            trained = task._trained(model, local, batches, self._logit_offsets, constrained)
            total = (model - trained) / rate
        else:
            total = self._descended(model, rate, parameters, batches, proximal, project)

        if settings.momentum:
            self._velocity *= settings.momentum
            self._velocity += (1 - settings.momentum) * total[parameters]
            total[parameters] = self._velocity
        return total, len(self._shard) if settings.counts == "shards" else pooled

    def _descended(
        self,
        model: Array,
        rate: float,
        parameters: slice,
        batches: Iterator[Samples],
        proximal: float,
        project: Projection | None,
    ) -> Array:
        task = self._settings.task.value
        aligned = {} if self._logit_offsets is None else {"logit_offsets": self._logit_offsets}
        decay = self._settings.weight_decay
        total = np.zeros_like(model)
        for step, batch in enumerate(batches):
            local = model - rate * total if step else model
            gradient = task.gradient(local, batch, **aligned)
            if decay:
                gradient[parameters] += decay * local[parameters]
            if parameters.stop < len(model):
                gradient[parameters.stop :] /= rate
            if proximal:  # FedProx adds μ (local - model).
                total[parameters] *= 1 - proximal * rate
            total += gradient
            if project:
                total = project(total)
        return total

    def _batches(self, pooled: int) -> Iterator[Array]:
        settings = self._settings
        size = settings.batch_size
        if settings.local_epochs is None:
            for _ in range(settings.local_steps):
                yield self._drawn(pooled * size)
            return
        rows = len(self._shard)
        for _ in range(settings.local_epochs):
            is_weighted = self._cumulative_weights is not None
            order = self._drawn(rows) if is_weighted else self._rng.permutation(self._shard)
            # BatchNorm cannot train on one sample, so a last single row joins the batch before.
            yield from np.split(order, range(size, rows - 1, size))

    def _drawn(self, size: int) -> Array:
        if self._cumulative_weights is None:
            return self._shard[self._rng.integers(len(self._shard), size=size)]
        return self._shard[self._cumulative_weights.searchsorted(self._rng.random(size))]


class Server(Client):
    """Makes the reference: a client's steps, each on all of a few clean samples."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings, server_rows(settings), settings.clients)
        self._made = deque[Array](maxlen=settings.reference_delay + 1)

    def reference(self, model: Array, round: int) -> Array:
        update, _ = self.update(model, round)
        self._made.append(update)
        return self._made[0]

    def _batches(self, pooled: int) -> Iterator[Array]:
        settings = self._settings
        epoch = math.ceil(len(self._training.labels) / settings.honest / settings.batch_size)
        return repeat(self._shard, epoch * (settings.local_epochs or 0) or settings.local_steps)


def _seed_torch(*parts: int) -> None:
    """Dropout and augmentation must not depend on which clients share a host."""
    import torch

    torch.default_generator.manual_seed(int(np.random.SeedSequence(parts).generate_state(1)[0]))


def _constraint(
    model: Array,
    rate: float,
    parameters: slice,
    proximal: float,
    decay: float,
    project: Projection | None,
) -> Callable[[Array], Array] | None:
    """Return what to do to the local model after each step of an optimiser that is not ours."""
    if not (proximal or decay or project):
        return None

    def constrained(local: Array) -> Array:
        total = (model - local) / rate
        total[parameters] *= 1 - proximal * rate
        total[parameters] += decay * local[parameters]
        return model - rate * (project(total) if project else total)

    return constrained
