"""Weighing clients by their record over past rounds. docs/weighing.md explains each step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import TypedDict

import numpy as np

from fedrobust.geometry import Array, Points, StackedRows
from fedrobust.geometry.cloud import DenseCloud
from fedrobust.geometry.frame import kth_smallest
from fedrobust.rules.classical.iterative import clipping_factors
from fedrobust.rules.novelty import is_novel
from fedrobust.rules.rule import ClientId, Decision, Round, Rule
from fedrobust.rules.spectral import Spectral

# These were chosen by audits; docs/weighing.md says what each does.
MOST_CLIENTS = 512
_DECAY = 0.97  # how much a round counts beside the next
_FARTHEST = 10.0  # radii; an offset is recorded as no longer than this
_TOLERANCE = 1.2  # times the median push, before a client loses weight
_LATITUDE = 1.4  # times the record's variance, which a round's may reach
_CONCESSIONS = (1 / 3, 2 / 3, 1)  # how far the record's weights give way to this round's


class Record(TypedDict):
    """Decaying sums for each pair of clients: of the inner products of their offsets from the
    centre, each round in units of its own radius, and of the rounds that both were present for.
    """

    clients: list[ClientId]
    products: Array
    presence: Array


def recorded(past: Record | None, clients: Sequence[ClientId], products: Array) -> Record:
    """Add a round. Its clients come first in the result; the least present may be forgotten."""
    past = past or Record(clients=[], products=np.zeros((0, 0)), presence=np.zeros((0, 0)))
    place = {client: index for index, client in enumerate(past["clients"])}
    present = [place.pop(client, -1) for client in clients]
    absent = sorted(place.values(), key=lambda index: -past["presence"][index, index])
    absent = absent[: MOST_CLIENTS - len(clients)]

    order = np.array(present + absent)
    summed = _DECAY * _reordered(past["products"], order)
    presence = _DECAY * _reordered(past["presence"], order)
    summed[: len(clients), : len(clients)] += products
    presence[: len(clients), : len(clients)] += 1
    known = [*clients, *(past["clients"][index] for index in absent)]
    return Record(clients=known, products=summed, presence=presence)


def _reordered(matrix: Array, order: Array) -> Array:
    """An index of -1 gives a row and a column of zeros."""
    padded = np.zeros((len(matrix) + 1,) * 2)
    padded[:-1, :-1] = matrix
    return padded.take(order, axis=0).take(order, axis=1)


def typical_offsets(record: Record, size: int) -> Array:
    """Return points that have the first clients' mean inner products, as nearly as any can."""
    values, vectors = np.linalg.eigh(
        record["products"][:size, :size] / record["presence"][:size, :size]
    )
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


@dataclass(frozen=True)
class History(Rule):
    """A solver that weighs clients by their past rounds too. Its state is a `Record`.

    The round must have a row for each client.
    """

    rule: Spectral

    def combine(self, round: Round, state: Record | None) -> Decision:
        alone = self.rule.combine(round, None)
        measured = _offsets(round, alone.weights) if round.byzantine else None
        if measured is None:
            return replace(alone, state=state)
        offsets, is_near = measured
        products = offsets @ offsets.T
        record = recorded(state, round.ids, products)
        if state is None:
            return replace(alone, state=record)
        # Even a small say would be enough for a backdoor.
        is_shut_out = is_novel(products, round.byzantine)
        if is_shut_out.any() and alone.weights[~is_shut_out].any():
            weights = alone.weights * ~is_shut_out
            alone = Decision(weights / weights.sum())
            is_near &= ~is_shut_out
        if set(state["clients"]).isdisjoint(round.ids):
            return replace(alone, state=record)
        typical = typical_offsets(record, round.size)
        weights = self._weights(round, typical, offsets, is_near, alone.weights)
        if weights is None:
            return replace(alone, state=record)
        return Decision(weights, state=record, _anchor=alone.weights)

    def _weights(
        self, round: Round, record: Array, offsets: Array, is_near: Array, alone: Array
    ) -> Array | None:
        """Return the record's weights, or None if they do not fit this round."""
        lengths = np.linalg.norm(record, axis=1)
        radius = float(kth_smallest(lengths, len(lengths) // 2 + 1))
        if not radius:
            return None
        clipping = clipping_factors(lengths, radius)
        record *= clipping[:, None]
        # A coordinate of its own makes up a short length, so that the centre earns no trust.
        padding = np.diag(np.sqrt(np.maximum(radius**2 - lengths**2, 0)))
        levelled = Points(StackedRows(np.hstack([record, padding])))
        solved = self.rule.combine(replace(round, points=levelled), None).weights
        prior = round.counts / round.counts.sum()
        trust = (solved + coalition_weights(record @ record.T, prior, round.byzantine)) / 2

        allowed = _LATITUDE * levelled.spectral_norm(trust, round.rng)
        now = DenseCloud(offsets * clipping[:, None], prior)
        kept = alone / prior / (alone / prior).max()
        for concession in _CONCESSIONS:
            shares = trust * is_near * (1 - concession + concession * kept)
            if shares.any() and now.spectral_norm(shares) <= allowed:
                # The mean of the clipped updates, each of which lies partway to the centre.
                pulls = shares / shares.sum() * clipping
                return np.asarray(pulls + max(1 - pulls.sum(), 0) * alone)
        return None


def coalition_weights(products: Array, prior: Array, attackers: int) -> Array:
    """Return weights that fall as a point's coalition pushes harder than the median one.

    If m points, itself included, share an inner product of at least a with it, they can push the
    mean by m √a. Its push is the greatest m² a for m up to the budget.
    """
    weights = prior
    for _ in range(2):  # The second pass is centred on those whom the first kept.
        pulls = products @ weights
        centred = products - pulls - pulls[:, None] + weights @ pulls
        allies = -np.sort(-centred, axis=1)[:, :attackers]
        pushes = np.maximum((allies * np.arange(1, attackers + 1) ** 2).max(axis=1), 1e-12)
        weights = prior * np.minimum(1, _TOLERANCE * median(pushes.tolist()) / pushes)
        weights /= weights.sum()
    return weights


def _offsets(round: Round, weights: Array) -> tuple[Array, Array] | None:
    """Return clipped offsets from the weighted mean, and which needed no clipping.

    The unit is the radius that holds n - f of them. Return None if those coincide.
    """
    in_range, coordinates = round.points.coordinates(round.honest)
    offsets = coordinates - weights[in_range] @ coordinates
    lengths = np.linalg.norm(offsets, axis=1)
    radius = kth_smallest(lengths, round.honest)
    if not np.ptp(coordinates[lengths <= radius], axis=0).any():
        return None
    everyone = np.zeros((len(in_range), offsets.shape[1] + 1))
    everyone[in_range, :-1] = offsets / np.maximum(radius, lengths / _FARTHEST)[:, None]
    everyone[~in_range, -1] = _FARTHEST
    is_near = in_range.copy()
    is_near[in_range] = lengths / _FARTHEST < radius
    return everyone, is_near
