"""Weighing clients by their record over past rounds. docs/history.md explains each step."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fedrobust.geometry import Array, Points, StackedRows
from fedrobust.geometry.cloud import DenseCloud
from fedrobust.geometry.frame import kth_smallest
from fedrobust.rules.rule import ClientId, Round, Rule, Spectral, Verdict

MOST_CLIENTS = 512
_DECAY = 0.97
_FARTHEST = 10.0  # radii
_TOLERANCE = 1.2  # times the median push
_LATITUDE = 1.4  # times the record's variance
_CONCESSIONS = (1 / 3, 2 / 3, 1)


@dataclass(frozen=True, eq=False)
class History:
    """Decaying sums for each pair of clients: of the inner products of their offsets from the
    centre, each round in units of its own radius, and of the rounds that both were present for.
    """

    clients: list[ClientId] = field(default_factory=list)
    products: Array = field(default_factory=lambda: np.zeros((0, 0)))
    presence: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def including(self, clients: Sequence[ClientId], products: Array) -> "History":
        """Add a round. Its clients come first in the result; the least present may be forgotten."""
        place = {client: index for index, client in enumerate(self.clients)}
        here = [place.pop(client, -1) for client in clients]  # -1 picks the blank padding.
        others = sorted(place.values(), key=lambda index: -self.presence[index, index])
        others = others[: MOST_CLIENTS - len(clients)]
        order = np.ix_(*[here + others] * 2)
        summed, presence = (
            _DECAY * np.pad(m, (0, 1))[order] for m in (self.products, self.presence)
        )
        summed[: len(clients), : len(clients)] += products
        presence[: len(clients), : len(clients)] += 1
        return History([*clients, *(self.clients[index] for index in others)], summed, presence)

    def typical(self, size: int) -> Array:
        """Return points that have the first clients' mean inner products, as nearly as any can."""
        values, vectors = np.linalg.eigh(self.products[:size, :size] / self.presence[:size, :size])
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


@dataclass(eq=False)
class Remembering(Rule):
    """One round of a solver with a memory. Afterwards, `history` includes that round."""

    rule: Spectral
    history: History
    clients: Sequence[ClientId]

    def combine(self, round: Round) -> Verdict:
        verdict = self.rule.combine(round)
        measured = _offsets(round, verdict.weights) if round.attackers else None
        if measured is None:
            return verdict
        are_strangers = set(self.history.clients).isdisjoint(self.clients)
        offsets, is_near = measured
        self.history = self.history.including(self.clients, offsets @ offsets.T)
        if are_strangers:
            return verdict

        record = self.history.typical(len(offsets))
        lengths = np.linalg.norm(record, axis=1)
        radius = kth_smallest(lengths, len(lengths) // 2 + 1)
        if not radius:
            return verdict
        clipping = radius / np.maximum(lengths, radius)
        record *= clipping[:, None]
        # A coordinate of its own makes up a short length, so that the centre earns no trust.
        padding = np.diag(np.sqrt(np.maximum(radius**2 - lengths**2, 0)))
        levelled = Points(StackedRows(np.hstack([record, padding])))
        solved = self.rule.combine(replace(round, points=levelled)).weights
        prior = round.masses / round.masses.sum()
        trust = (solved + coalition_weights(record @ record.T, prior, round.attackers)) / 2

        allowed = _LATITUDE * levelled.spectral_norm(trust, round.rng)
        now = DenseCloud(offsets * clipping[:, None], prior)
        kept = verdict.weights / prior / (verdict.weights / prior).max()
        for concession in _CONCESSIONS:
            shares = trust * is_near * (1 - concession + concession * kept)
            if shares.any() and now.spectral_norm(shares) <= allowed:
                # The mean of the clipped updates, each of which lies partway to the centre.
                pulls = shares / shares.sum() * clipping
                return Verdict(pulls + max(1 - pulls.sum(), 0) * verdict.weights)
        return verdict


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
        weights = prior * np.minimum(1, _TOLERANCE * np.median(pushes) / pushes)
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
    everyone, is_near = np.zeros((len(in_range), offsets.shape[1] + 1)), in_range.copy()
    everyone[in_range, :-1] = offsets / np.maximum(radius, lengths / _FARTHEST)[:, None]
    everyone[~in_range, -1] = _FARTHEST
    is_near[in_range] = lengths / _FARTHEST < radius
    return everyone, is_near
