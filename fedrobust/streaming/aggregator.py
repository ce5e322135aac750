"""Rounds of updates that arrive one at a time."""

import sys
import threading
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from fedrobust.rules.budget import (
    Buckets,
    attackers_among,
    bucket_count,
    check_byzantine,
    check_size,
)
from fedrobust.rules.registry import find_rule
from fedrobust.rules.result import Result, conclude
from fedrobust.rules.rule import ClientId, Rule
from fedrobust.solvers import Solver
from fedrobust.streaming.buffer import BucketBuffer
from fedrobust.updates import BadUpdate, Layout, Roster, require_some, screen_count


@dataclass(frozen=True)
class Receipt:
    """Whether an update counts in the open round, and if not, why."""

    accepted: bool
    reason: str | None = None

    def __bool__(self) -> bool:
        return self.accepted


@dataclass(frozen=True, eq=False)
class RoundResult(Result):
    """A `Result` with the round's `clients`, each once, in order of first arrival.

    `weights` and the indices in `rejected` follow that order.
    """

    clients: list[ClientId]


class Aggregator:
    """Collects a round's updates as they arrive, and returns their robust aggregate.

    Args:
        like: A model with the structure, shapes and dtypes that every update must have.
        byzantine: The most attackers in a round: a count, or a fraction of the clients heard from.
        rule: A rule's name, a rule, or a solver.
        buckets: How many random groups to average the clients into. At most twice that many
            updates are in memory at once.
        seed: Fixes the random choices. Keep it from the clients, or leave it out.

    >>> aggregator = Aggregator(like={"w": np.zeros(2)}, byzantine=1)
    >>> for client, w in {"a": [1.0, 2.0], "b": [3.0, 2.0], "c": [1e9, 0.0]}.items():
    ...     receipt = aggregator.submit(client, {"w": w})
    >>> aggregator.submit("d", {"w": [1.0]}).reason
    "update['w'] has shape (1,), expected (2,)"
    >>> aggregator.close_round().value
    {'w': array([2., 2.])}
    """

    def __init__(
        self,
        like: Any,
        *,
        byzantine: int | float,
        rule: str | Rule | Solver = "filter",
        buckets: Buckets = "auto",
        seed: int | None = None,
    ) -> None:
        self._layout = Layout.like(like)
        self._byzantine = check_byzantine(byzantine)
        self._rule = find_rule(rule)
        known_attackers = self._byzantine if isinstance(self._byzantine, int) else 0
        self._buckets = bucket_count(buckets, self._rule, known_attackers, self._layout.dimension)
        if buckets == "auto" and isinstance(self._byzantine, float):
            self._buckets = sys.maxsize  # A fraction of an unknown crowd fits in no fixed number.
        self._entropy = np.random.SeedSequence(seed).entropy
        self._lock = threading.Lock()
        self._previous = None
        self._open(0)

    def submit(self, client_id: ClientId, update: Any, *, count: float = 1) -> Receipt:
        """Add a client's update, or the mean of its `count` samples, to the open round.

        A client's first valid update is the one that counts. It is copied, not kept.
        """
        client = _checked_id(client_id)
        try:
            checked = (*self._layout.copy_row(update), screen_count(count))
            reason = None
        except BadUpdate as problem:
            reason = str(problem)
        with self._lock:
            if client in self._buffer.counts:
                return Receipt(False, "duplicate: this client has already submitted in this round")
            if reason is None:
                self._buffer.add(client, *checked)
            self._reasons[client] = reason
        return Receipt(reason is None, reason)

    def close_round(self) -> RoundResult:
        """Return the aggregate and open the next round. After an error, the round is still open."""
        with self._lock:
            attackers = attackers_among(len(self._reasons), self._byzantine)
            rejected = {i: why for i, why in enumerate(self._reasons.values()) if why is not None}
            require_some(len(self._buffer.counts), rejected.values())
            check_size(self._rule, len(self._reasons), attackers)
            bucket_count(self._buckets, self._rule, attackers)
            clients, cohort = self._buffer.cohort(attackers)
            arrival = {client: index for index, client in enumerate(self._reasons)}
            accepted = np.array([arrival[client] for client in clients])
            roster = Roster(self._layout, accepted, self._buffer.discrete(), rejected)
            result = conclude(
                self._rule,
                roster,
                cohort,
                attackers,
                self._random(purpose=1),
                clients=list(arrival),
                previous=self._previous,
            )
            if self._rule.reads_previous:
                self._previous, _ = self._layout.copy_row(result.value)
            self._open(self._round + 1)
        return RoundResult(**vars(result), clients=list(arrival))

    def _open(self, number: int) -> None:
        self._round = number
        self._reasons: dict[ClientId, str | None] = {}
        self._buffer = BucketBuffer(self._buckets, self._random(purpose=0).bytes(32))

    def _random(self, purpose: int) -> np.random.Generator:
        seed = np.random.SeedSequence(self._entropy, spawn_key=(self._round, purpose))
        return np.random.default_rng(seed)


def _checked_id(client_id: object) -> ClientId:
    if isinstance(client_id, str):
        return str(client_id)
    if isinstance(client_id, bool) or not isinstance(client_id, Integral):
        raise TypeError(f"client_id must be an int or a string, got {type(client_id).__name__}")
    return int(client_id)
