"""Ways to share the training rows among clients. Each returns one array of row numbers a client."""

from collections.abc import Callable
from typing import Annotated, TypeAlias

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from fedrobust.geometry import Array
from fedrobust.lab.data.samples import Samples

Partition: TypeAlias = Callable[[Array, int, np.random.Generator], list[Array]]


def iid(labels: Array, clients: int, rng: np.random.Generator) -> list[Array]:
    """Equal random shares."""
    return np.array_split(rng.permutation(len(labels)), clients)


def dirichlet(
    labels: Array, clients: int, rng: np.random.Generator, *, alpha: PositiveFloat = 0.3
) -> list[Array]:
    """Each class is split in Dirichlet(alpha) shares. A small alpha is a strong skew."""
    return _split_classes(labels, np.full(clients, alpha), rng)


def unequal(
    labels: Array,
    clients: int,
    rng: np.random.Generator,
    *,
    ratio: Annotated[float, Field(ge=1, le=1e6)] = 24.0,
    alpha: PositiveFloat = 10.0,
) -> list[Array]:
    """As `dirichlet`, but expected sizes grow geometrically, to `ratio` times the first one's."""
    sizes = np.geomspace(1, ratio, clients)
    return _split_classes(labels, alpha * sizes / sizes.mean(), rng)


def _split_classes(labels: Array, alphas: Array, rng: np.random.Generator) -> list[Array]:
    clients = len(alphas)
    owners = np.empty(len(labels), int)
    for label in np.unique(labels):
        rows = labels == label
        owners[rows] = rng.choice(clients, rows.sum(), p=rng.dirichlet(alphas))
    for idle in np.setdiff1d(np.arange(clients), owners):
        owners[rng.choice(np.flatnonzero(owners == np.bincount(owners).argmax()))] = idle
    return [np.flatnonzero(owners == client) for client in range(clients)]


def shards(
    labels: Array, clients: int, rng: np.random.Generator, *, each: PositiveInt = 2
) -> list[Array]:
    """The rows are sorted by label and cut into shards, and a client draws `each` of them."""
    each = min(each, len(labels) // clients)
    cut = np.array_split(_by_label(labels, rng.permutation(len(labels))), clients * each)
    hands = rng.permutation(len(cut)).reshape(clients, each)
    return [np.concatenate([cut[shard] for shard in hand]) for hand in hands]


def similarity(
    labels: Array,
    clients: int,
    rng: np.random.Generator,
    *,
    gamma: Annotated[float, Field(ge=0, le=1)] = 0.5,
) -> list[Array]:
    """A share gamma of the rows is dealt at random, and the rest in order of label."""
    mixed, rest = np.split(rng.permutation(len(labels)), [round(gamma * len(labels))])
    # Reversed, so that the longer parts of one meet the shorter parts of the other.
    parts = np.array_split(mixed, clients)[::-1], np.array_split(_by_label(labels, rest), clients)
    return [np.concatenate(pair) for pair in zip(*parts, strict=True)]


def users(owners: Array, clients: int, rng: np.random.Generator) -> list[Array]:
    """Each user's rows stay together. With more users than clients, a client gets several."""
    client_of = rng.permutation(owners.max() + 1)[owners] % clients
    return np.split(np.argsort(client_of, kind="stable"), np.bincount(client_of).cumsum()[:-1])


def strata(training: Samples) -> Array:
    """Return what to deal the rows by: their classes, or the tenths of a regression's target."""
    if training.classes:
        return training.labels
    edges = np.quantile(training.labels, np.arange(1, 10) / 10)
    return np.searchsorted(edges, training.labels)


def _by_label(labels: Array, rows: Array) -> Array:
    return np.asarray(rows[np.argsort(labels[rows], kind="stable")])


PARTITIONS: dict[str, Partition] = {
    p.__name__: p for p in (iid, dirichlet, unequal, shards, similarity, users)
}
