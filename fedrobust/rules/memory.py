"""Weighing clients by their record over past rounds, within what the open round can vouch for."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fedrobust.geometry import Array
from fedrobust.geometry.cloud import DenseCloud
from fedrobust.geometry.frame import kth_smallest
from fedrobust.geometry.gram import Gram
from fedrobust.rules.counts import cap_counts
from fedrobust.rules.rule import ClientId, Round, Rule, Spectral, Verdict
from fedrobust.solvers.descent import implausibility
from fedrobust.solvers.median_filter import weighted_median
from fedrobust.solvers.solve import heaviest_share

MOST_CLIENTS = 512
_BEYOND = 1e50
_DECAY = 0.99
_FARTHEST_RECORDED = 10.0  # radii
_FARTHEST_TRUSTED = 2.0
_TOLERANCE = 1.2  # times the median push
_RECENTRINGS = 2
_LATITUDE = 3.0
_CONCESSIONS = (0, 0.5, 0.75, 0.9, 1)


@dataclass(frozen=True, eq=False)
class History:
    """Decaying sums over the rounds: of the inner products of the clients' offsets from the centre,
    each round in units of its own radius, and of each client's presence.
    """

    clients: list[ClientId] = field(default_factory=list)
    products: Array = field(default_factory=lambda: np.zeros((0, 0)))
    presence: Array = field(default_factory=lambda: np.zeros(0))

    def including(self, clients: Sequence[ClientId], products: Array) -> "History":
        """Add a round. Its clients come first in the result; the least present may be forgotten."""
        place = {client: index for index, client in enumerate(self.clients)}
        here = np.array([place.pop(client, -1) for client in clients])
        others = sorted(place.values(), key=lambda index: -self.presence[index])
        others = others[: MOST_CLIENTS - len(clients)]
        order = np.r_[here, others].astype(int)  # -1 picks the padding, which is a blank record.
        summed = _DECAY * np.pad(self.products, (0, 1))[np.ix_(order, order)]
        presence = _DECAY * np.pad(self.presence, (0, 1))[order]
        summed[: len(clients), : len(clients)] += products
        presence[: len(clients)] += 1
        return History([*clients, *(self.clients[index] for index in others)], summed, presence)

    def typical(self, size: int) -> Array:
        """Return the first clients' products per round that they were present for."""
        root = np.sqrt(self.presence[:size])
        return np.asarray(self.products[:size, :size] / root / root[:, None])


@dataclass(eq=False)
class Remembering(Rule):
    """One round of a solver with a memory. Afterwards, `history` includes that round.

    Every client in a bucket is charged with the bucket's offset. Buckets change, so only an
    attacker is charged with its own every time.
    """

    rule: Spectral
    history: History
    clients: Sequence[ClientId]
    bucket_of: Array
    shares: Array

    def combine(self, round: Round) -> Verdict:
        verdict = self.rule.combine(round)
        offsets = _offsets(round, verdict.weights) if round.attackers else None
        if offsets is None:
            return verdict
        lengths = np.linalg.norm(offsets, axis=1)
        recorded = offsets / np.maximum(1, lengths / _FARTHEST_RECORDED)[:, None]
        products = (recorded @ recorded.T)[np.ix_(self.bucket_of, self.bucket_of)]
        are_strangers = set(self.history.clients).isdisjoint(self.clients)
        self.history = self.history.including(self.clients, products)
        if are_strangers:
            return verdict

        averaging = np.zeros((round.points.size, len(self.clients)))
        averaging[self.bucket_of, np.arange(len(self.clients))] = self.shares
        record = averaging @ self.history.typical(len(self.clients)) @ averaging.T
        prior = cap_counts(round.masses, round.attackers)
        prior /= prior.sum()
        trust = prior * credit(record, prior, round.attackers)
        trust *= (lengths < _FARTHEST_RECORDED) / np.maximum(1, lengths / _FARTHEST_TRUSTED) ** 2
        if round.points.size < len(self.clients):  # A shared record is too blurred to acquit.
            trust *= verdict.weights / prior
        usual = DenseCloud(Gram(record, 1.0, record.dtype).coordinates(), prior)
        eps = heaviest_share(prior, round.attackers)
        return vouched(trust, verdict, DenseCloud(offsets, prior), usual, eps)


def credit(record: Array, prior: Array, attackers: int) -> Array:
    """Return the share of its weight that each point keeps: less, the harder its coalition pushes.

    If m points, itself included, share an inner product of at least a with it, they can push the
    mean by m √a. Its push is the greatest m² a for m up to the budget. An honest client with rare
    data is far out but has few allies, and noise on colluders' copies leaves their products alone.
    """
    kept = np.ones(len(prior))
    floor = 1 - 2 * heaviest_share(prior, attackers)
    for _ in range(_RECENTRINGS):
        shares = prior * kept / (prior @ kept)
        pulls = record @ shares
        centred = record - pulls - pulls[:, None] + shares @ pulls
        allies = -np.sort(-centred, axis=1)[:, :attackers]
        pushes = np.maximum((allies * np.arange(1, attackers + 1) ** 2).max(axis=1), 1e-12)
        tolerated = _TOLERANCE * np.median(pushes)
        while prior @ (kept := np.minimum(1, tolerated / pushes)) < floor and kept.min() < 1:
            tolerated *= 1.1
    return kept


def vouched(
    trust: Array, verdict: Verdict, now: DenseCloud, usual: DenseCloud, eps: float
) -> Verdict:
    """Concede to the round's own verdict until the weights explain the round nearly as well.

    Attackers near the centre can make that verdict look better than the honest clients do, so the
    usual variance under these weights is allowed too, up to a limit that no record can raise.
    """

    def cost(cloud: DenseCloud, weights: Array) -> float:
        return implausibility(cloud.spectral_norm(weights), weights / weights.sum(), cloud.prior)

    def spread(cloud: DenseCloud) -> float:
        return weighted_median(cloud.squared_distances(trust), trust / trust.sum())

    if not (trust.any() and spread(usual)):
        return verdict
    # Some honest point lies about a radius out, so no honest variance is much below 1 / n.
    least = max(cost(now, verdict.weights), 1 / ((1 - eps) * len(trust)))
    expected = cost(usual, trust) * spread(now) / spread(usual)
    allowed = _LATITUDE * np.clip(expected, least, least / (1 - 2 * eps) ** 2)
    kept = verdict.weights / now.prior
    for concession in _CONCESSIONS:
        weights = trust * (1 - concession + concession * kept / kept.max())
        if weights.any() and cost(now, weights) <= allowed:
            return Verdict(weights / weights.sum())
    return verdict


def _offsets(round: Round, weights: Array) -> Array | None:
    """Return offsets from the weighted mean, in radii that hold n - f; None if those coincide."""
    near, coordinates = round.points.coordinates(round.honest)
    offsets = coordinates - weights[near] @ coordinates
    lengths = np.linalg.norm(offsets, axis=1)
    radius = kth_smallest(lengths, round.honest)
    if not np.ptp(coordinates[lengths <= radius], axis=0).any():
        return None
    everyone = np.zeros((len(near), offsets.shape[1] + 1))
    everyone[near, :-1] = offsets / np.maximum(radius, lengths / _BEYOND)[:, None]
    everyone[~near, -1] = _BEYOND
    return everyone
