"""Weighing clients by their record over past rounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from fedrobust.checks import CodedWarning, check_real
from fedrobust.geometry import Array, Points, StackedRows
from fedrobust.geometry.cloud import DenseCloud
from fedrobust.geometry.frame import kth_smallest
from fedrobust.rules.classical.iterative import clipping_factors
from fedrobust.rules.round import ClientId, Round, moved
from fedrobust.rules.rule import Decision
from fedrobust.rules.steps import Rest, Reweighing
from fedrobust.solvers.prune import farthest

MOST_CLIENTS = 512  # The time grows with their cube.


class Record(TypedDict):
    """Decaying sums for each pair of clients: of the inner products of their offsets from the
    centre, each round in units of its own radius, and of the rounds that both were present for.
    """

    clients: list[ClientId]
    products: Array
    presence: Array


@dataclass(frozen=True)
class History(Reweighing):
    """A step that weighs clients by where their updates have lain in past rounds too.

    An offset is an update less the aggregate of the rest of the chain. Its unit is the radius that
    holds n - f of them. The step does nothing in the first round, or with `history=False`.

    Args:
        decay: How much a round counts beside the next.
        slack: A round's greatest variance may be this many times the record's. With more, a
            client may have turned, so this round's verdicts count as well.

    Raises:
        ValueError: If a setting is out of its range.

    Examples:
        >>> import fedrobust as fr
        >>> rule = fr.rules.chain(History(decay=0.9), fr.rules.Spectral("filter"))
        >>> fr.Aggregator(0.0, byzantine=1, rule=rule, history=False).rule
        Spectral(solver='filter', bound=None)
    """

    decay: float = 0.97
    slack: float = 1.6

    _hides_coordinates = True
    _needs_history = True

    def __post_init__(self) -> None:
        check_real("decay", self.decay, least=0, most=1)
        check_real("slack", self.slack, above=0)

    def combine(self, round: Round, rest: Rest, state: Record | None) -> Decision:
        alone = self._weights_of(rest(round))
        if round._has_history and round.byzantine and not can_follow(round):
            round.warn(_skipped(round))
        found = offsets_from(round, alone) if can_follow(round) else None
        if found is None:
            return Decision(alone, state=state)
        offsets, is_near = found
        record = recorded(state, round.ids, offsets @ offsets.T, self.decay)
        if state is None or set(state["clients"]).isdisjoint(round.ids):
            return Decision(alone, state=record)

        # A client with rare data is far out in every round. Clipped, it no longer looks guilty.
        typical = typical_offsets(record, round.size)
        lengths = np.linalg.norm(typical, axis=1)
        radius = float(kth_smallest(lengths, round.size // 2 + 1))
        clipping = clipping_factors(lengths, radius)
        typical *= clipping[:, None]
        # A coordinate of its own makes up a short length, so that the centre earns no trust.
        padding = np.diag(np.sqrt(np.maximum(radius**2 - lengths**2, 0)))
        points = Points(StackedRows(np.hstack([typical, padding])))
        prior = round.counts / round.counts.sum()
        solved = rest(moved(round, points)).weights
        trust = (solved + coalition_weights(typical @ typical.T, prior, round.byzantine)) / 2

        allowed = self.slack * points.spectral_norm(trust, round.rng)
        now = DenseCloud(offsets * clipping[:, None], prior)
        for shares in trust * is_near, trust * is_near * alone / prior:
            if allowed and shares.any() and now.spectral_norm(shares) <= allowed:
                # The mean of the clipped updates, each of which lies partway to the centre.
                pulls = shares / shares.sum() * clipping
                return Decision(pulls + max(1 - pulls.sum(), 0) * alone, state=record)
        return Decision(alone, state=record)


def can_follow(round: Round) -> bool:
    """Whether history is to be kept of this round, and can be."""
    has_few_clients = round.size <= MOST_CLIENTS and not round._is_bucketed
    return round._has_history and round.byzantine > 0 and has_few_clients


def offsets_from(round: Round, weights: Array) -> tuple[Array, Array] | None:
    """Return offsets from the weighted mean, cut off where a solver prunes, and which are whole.

    The unit is the radius that holds n - f of them. Return None if those coincide.
    """
    in_range, coordinates = round.points.coordinates(round.honest)
    offsets = coordinates - weights[in_range] @ coordinates
    lengths = np.linalg.norm(offsets, axis=1)
    radius = kth_smallest(lengths, round.honest)
    if not np.ptp(coordinates[lengths <= radius], axis=0).any():
        return None
    limit = farthest(round.byzantine)
    everyone = np.zeros((len(in_range), offsets.shape[1] + 1))
    everyone[in_range, :-1] = offsets / np.maximum(radius, lengths / limit)[:, None]
    everyone[~in_range, -1] = limit
    is_near = in_range.copy()
    is_near[in_range] = lengths / limit < radius
    return everyone, is_near


def recorded(
    past: Record | None, clients: Sequence[ClientId], products: Array, decay: float
) -> Record:
    """Add a round. Its clients come first in the result; the least present may be forgotten."""
    past = past or Record(clients=[], products=np.zeros((0, 0)), presence=np.zeros((0, 0)))
    place = {client: index for index, client in enumerate(past["clients"])}
    present = [place.pop(client, -1) for client in clients]
    absent = sorted(place.values(), key=lambda index: -past["presence"][index, index])
    absent = absent[: MOST_CLIENTS - len(clients)]

    order = np.array(present + absent)
    summed = decay * _reordered(past["products"], order)
    presence = decay * _reordered(past["presence"], order)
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


def coalition_weights(products: Array, prior: Array, attackers: int) -> Array:
    """Return weights that fall as a point's coalition pushes harder than the median one.

    If m points, itself included, share an inner product of at least a with it, they can push the
    mean by m √a. Its push is the greatest m² a for m up to the budget.
    """
    pulls = products @ prior
    centred = products - pulls - pulls[:, None] + prior @ pulls
    allies = -np.sort(-centred, axis=1)[:, :attackers]
    pushes = (allies * np.arange(1, attackers + 1) ** 2).max(axis=1)
    weights = prior * clipping_factors(pushes.clip(min=np.finfo(float).eps), radius=None)
    return np.asarray(weights / weights.sum())


def _skipped(round: Round) -> CodedWarning:
    cause = f"it follows at most {MOST_CLIENTS} clients in a round, not {round.size}. Pass"
    if round._is_bucketed:
        cause = (
            f"the clients share {round.size} buckets. If they are at most {MOST_CLIENTS}, raise "
            f"buckets to their number. Or pass"
        )
    return CodedWarning("history_skipped", f"History sat out: {cause} history=False.")
