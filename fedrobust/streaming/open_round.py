"""The open round and what it inherits: a state machine without locks, clocks or files."""

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from fedrobust.geometry import Points, kernel
from fedrobust.geometry.running import RunningDistances, is_worth_running
from fedrobust.rounds.budget import attackers_among, bucket_count, check_size
from fedrobust.rounds.reference import check_reference
from fedrobust.rounds.result import Result
from fedrobust.rounds.run import Memory, run_round
from fedrobust.rules.history import is_solver
from fedrobust.rules.rule import ClientId
from fedrobust.solvers.caps import largest_minority
from fedrobust.streaming.buffer import Bucket, BucketBuffer, threads_for
from fedrobust.streaming.modes import Buffered
from fedrobust.streaming.settings import Settings
from fedrobust.streaming.spill import SpilledRow
from fedrobust.updates import BadUpdate, Batch, Layout, require_some, screen_count


class QuorumError(ValueError):
    """Too few updates have been accepted to close the round, which stays open."""


@dataclass(frozen=True, eq=False)
class RoundResult(Result):
    """A `Result` with its `round` and that round's `clients`, each once, in order of first arrival.

    `weights` and the indices in `rejected` follow that order.
    """

    clients: list[ClientId]
    round: int


@dataclass(frozen=True)
class Receipt:
    """Whether an update counts in the open round, and if not, why.

    Attributes:
        duplicate: Whether this client's update for this very round has been counted already.
        result: In buffered mode, the aggregate of the buffer that this update filled.
    """

    accepted: bool
    reason: str | None = None
    duplicate: bool = False
    result: RoundResult | None = None

    def __bool__(self) -> bool:
        return self.accepted


def screened(layout: Layout, update: Any, count: Any) -> Bucket | str:
    """Return a flat copy of the update, or the reason to reject it."""
    try:
        return Bucket(*layout.copy_row(update), screen_count(count))
    except BadUpdate as problem:
        return str(problem)


@dataclass(eq=False)
class OpenRound:
    """Closing a round changes nothing here: it gives a result, and the next round.

    So a caller can save the next round before adopting it, and a failure loses nothing.
    """

    settings: Settings
    entropy: int
    round: int = 0
    latest: dict[ClientId, int] = field(default_factory=dict)  # the round each was last counted for
    memory: Memory = field(default_factory=Memory)
    reasons: dict[ClientId, str | None] = field(default_factory=dict)  # None if accepted
    sent: dict[ClientId, int] = field(default_factory=dict)  # as `latest`, for the open round
    buffer: BucketBuffer = field(init=False)
    _distances: RunningDistances | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        buckets, attackers = self.settings.buckets, self.settings.attackers
        most = largest_minority(buckets) if attackers is None else attackers
        secret = self._random(purpose=0).bytes(32)
        self.buffer = BucketBuffer(
            buckets, secret, most, self.settings.spilling, self.settings.trusted
        )

    @property
    def is_complete(self) -> bool:
        """Whether there is nobody left to wait for."""
        settings, accepted = self.settings, len(self.buffer.counts)
        if isinstance(settings.mode, Buffered):
            return accepted >= settings.mode.size
        return accepted >= settings.quorum and len(self.reasons) >= (settings.population or 0)

    @property
    def is_full(self) -> bool:
        return isinstance(self.settings.mode, Buffered) and self.is_complete

    def refusal(self, client: ClientId, round: Any) -> Receipt | None:
        """Return why an update for `round` is no part of the open round, whatever it holds."""
        if isinstance(round, bool) or not isinstance(round, Integral):
            return Receipt(False, f"the round must be a whole number, got {type(round).__name__}")
        is_same = round in (self.sent.get(client), self.latest.get(client))
        if is_same or client in self.sent:
            return Receipt(False, "duplicate: this client has already submitted", is_same)
        oldest = max(self.round - self.settings.mode.staleness_limit, self.latest.get(client, 0))
        if int(round) < oldest:
            return Receipt(False, f"late: the update is for a round before {oldest}")
        if int(round) > self.round:
            return Receipt(False, f"early: the update is for a round after {self.round}")
        return None

    def admit(self, client: ClientId, update: Bucket | str, round: Any) -> Receipt:
        if (refusal := self.refusal(client, round)) is not None:
            return refusal
        if isinstance(update, str):
            self.reasons[client] = update
            return Receipt(False, update)
        # A false claim of freshness is one more inflated count, and the cap on counts bounds it.
        freshness = (1 + self.round - int(round)) ** -self.settings.mode.staleness_decay
        self.buffer.add(client, update._replace(mass=update.mass * freshness))
        self.reasons[client], self.sent[client] = None, int(round)
        if not len(self.buffer.counts) % kernel.PANEL and (rows := self._measurable()):
            first = next(iter(rows.values()))
            if not isinstance(first, SpilledRow):  # Those would be read again for every panel.
                self._distances = self._running().extended(rows, threads_for(first))
        return Receipt(True)

    def attackers(self) -> int:
        """Return the open round's budget, or raise if it cannot be closed yet."""
        settings, accepted = self.settings, len(self.buffer.counts)
        if accepted < settings.quorum:
            raise QuorumError(
                f"round {self.round} has {accepted} accepted updates, short of its quorum of "
                f"{settings.quorum}. They are kept: close it again later, or call discard_round()"
            )
        heard = len(self.reasons)
        attackers = attackers_among(heard, settings.attackers or 0)
        attackers = max(attackers, attackers_among(heard, settings.byzantine))
        require_some(accepted, filter(None, self.reasons.values()))
        check_size(settings.rule, heard, attackers)
        bucket_count(settings.buckets, settings.rule, attackers)
        return attackers

    def closed(
        self, points: Points | None = None, reference: Any = None
    ) -> tuple[RoundResult, "OpenRound"]:
        """Return the aggregate and the next round. Pass `points` if the buckets lie elsewhere."""
        settings, attackers = self.settings, self.attackers()
        if reference is not None:
            check_reference(settings.rule, bool(settings.layout.pairs))
        clients, buckets = self.buffer.bucketing(attackers)
        arrival = {client: index for index, client in enumerate(self.reasons)}
        batch = Batch(
            layout=None if points else settings.layout,
            points=points or self._points(),
            accepted=np.array([arrival[client] for client in clients]),
            counts=np.array([self.buffer.counts[client] for client in clients]),
            discrete=self.buffer.sampled_discrete(),
            rejected={i: why for i, why in enumerate(self.reasons.values()) if why is not None},
            ids=list(arrival),
            unmixed=self.buffer.unmixed() if self.buffer.folded else None,
            trusted=settings.trusted,
        )
        result, memory = run_round(
            settings.running_rule,
            batch,
            attackers=attackers,
            buckets=buckets,
            rng=self._random(purpose=1),
            memory=self.memory,
            sketch=settings.sketch,
            reference=reference,
            stated=settings.byzantine,
        )
        following = self._following(self.latest | self.sent, memory)
        return RoundResult(**vars(result), clients=list(arrival), round=self.round), following

    def discarded(self) -> "OpenRound":
        """Return the next round, in which this round's clients may send the same again."""
        return self._following(self.latest, self.memory)

    def _points(self) -> Points:
        if not (rows := self._measurable()):
            return self.buffer.points()
        return Points(self._running().measured(rows, threads_for(next(iter(rows.values())))))

    def _running(self) -> RunningDistances:
        return self._distances or RunningDistances(self.settings.layout.edges)

    def _measurable(self) -> dict[ClientId, Any]:
        """Return the rows, if the round is of a kind whose distances are measured on arrival."""
        settings, layout = self.settings, self.settings.layout
        size = max(len(self.buffer.counts), settings.population or 0)
        is_exact = size <= min(kernel.MOST_ROWS, settings.buckets) and settings.sketch is not True
        is_solved = is_solver(settings.rule) and not layout.pairs
        if not (is_exact and is_solved and is_worth_running(layout.edges, layout.dtype)):
            return {}
        rows = self.buffer.whole_rows()
        # Where shards hold the values, these are only stand-ins.
        return rows if all(len(row) == layout.dimension for row in rows.values()) else {}

    def _following(self, latest: dict[ClientId, int], memory: Memory) -> "OpenRound":
        # One round more than can be accepted, so that a retry learns that it was counted.
        oldest = self.round - self.settings.mode.staleness_limit
        latest = {client: round for client, round in latest.items() if round >= oldest}
        return OpenRound(self.settings, self.entropy, self.round + 1, latest, memory)

    def _random(self, purpose: int) -> np.random.Generator:
        seed = np.random.SeedSequence(self.entropy, spawn_key=(self.round, purpose))
        return np.random.default_rng(seed)
