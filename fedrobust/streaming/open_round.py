"""The open round and what it inherits: a state machine without locks, clocks or files."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from statistics import fmean
from typing import Any

import numpy as np

from fedrobust.checks import QuorumError
from fedrobust.geometry import Array, Points, Rows, kernel
from fedrobust.geometry.running import RunningDistances, is_worth_running
from fedrobust.geometry.threads import serial_blas
from fedrobust.rounds.budget import check_outnumbered
from fedrobust.rounds.cohort import Cohort
from fedrobust.rounds.pinning import Leaves
from fedrobust.rounds.plan import Plan
from fedrobust.rounds.products import judged_points
from fedrobust.rounds.reference import NO_REFERENCE, Reference
from fedrobust.rounds.result import RoundResult, parts_of
from fedrobust.rounds.run import Memory, run_round
from fedrobust.rounds.values import NO_SERVER, LocalValues, ServerView, Values, measured
from fedrobust.rounds.warnings import EXCLUDED
from fedrobust.rules.round import ClientId
from fedrobust.solvers.caps import largest_minority
from fedrobust.streaming.buffer import Bucket, BucketBuffer, Dealing, threads_for
from fedrobust.streaming.modes import Buffered
from fedrobust.streaming.pool import RowPool
from fedrobust.streaming.settings import Settings
from fedrobust.streaming.spill import SpilledRow
from fedrobust.streaming.transactions import Undo
from fedrobust.updates import BadUpdate, Layout, require_some, screen_count

NO_VALUES = np.zeros(1)  # It stands in for a row whose columns lie with the shards.
_MOST_REFUSED = 10_000  # clients whose refusals a round reports


@dataclass(frozen=True)
class Receipt:
    """The answer to a submitted update. It is true if the update was accepted.

    Attributes:
        accepted: Whether the update counts in the open round.
        reason: If not, why.
        duplicate: Whether this client's update for this very round has been counted already.
        result: In buffered mode, the aggregate of the buffer that this update filled.

    Examples:
        >>> import fedrobust as fr
        >>> aggregator = fr.Aggregator(like=0.0, byzantine=1)
        >>> bool(aggregator.submit("a", 1.0)), aggregator.submit("a", 1.0).duplicate
        (True, True)
    """

    accepted: bool
    reason: str | None = None
    duplicate: bool = False
    result: RoundResult | None = None

    def __bool__(self) -> bool:
        return self.accepted


_ACCEPTED = Receipt(True)


def screened(layout: Layout, update: Any, count: Any, out: Array | None = None) -> Bucket | str:
    """Return a flat copy of the update, in `out` if that is given, or the reason to reject it."""
    try:
        row, discrete, coded = layout.copy(update, out)
        return Bucket(row, discrete, screen_count(count), coded)
    except BadUpdate as problem:
        return str(problem)


@dataclass(eq=False)
class OpenRound:
    """Closing a round changes nothing here: it gives a result, and the next round.

    So a caller can save the next round before adopting it, and a failure loses nothing.

    Attributes:
        latest: The round that each client was last counted for, before this one.
        reasons: Everyone heard from, in order of arrival, and why it was rejected, or None.
        sent: The round that each accepted update of this one was made for.
        refused: Why a client's update was no part of this round.
        reference: The server's own update, if it was given ahead of time.
        server: The model and the loss, which only a simulation knows. No checkpoint holds them.
    """

    settings: Settings
    entropy: int
    round: int = 0
    latest: dict[ClientId, int] = field(default_factory=dict)
    memory: Memory = field(default_factory=Memory)
    reasons: dict[ClientId, str | None] = field(default_factory=dict)
    sent: dict[ClientId, int] = field(default_factory=dict)
    refused: dict[ClientId, str] = field(default_factory=dict)
    reference: Reference = NO_REFERENCE
    server: ServerView = NO_SERVER
    buffer: BucketBuffer = field(init=False)
    _distances: RunningDistances | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        settings = self.settings
        buckets = settings.sizing.buckets
        attackers = settings.attackers
        if attackers is None:
            attackers = largest_minority(buckets)
        policy = settings.policy
        dealing = Dealing(buckets, attackers, policy.trusted, policy.excluded, not policy.observe)
        secret = self._random(purpose=0).bytes(32)
        if policy.is_sharded:
            self.buffer = BucketBuffer(dealing, secret, None, RowPool(1, NO_VALUES.dtype))
        else:
            pool = RowPool(settings.layout.dimension, settings.layout.dtype)
            self.buffer = BucketBuffer(dealing, secret, settings.sizing.spilling, pool)

    @property
    def is_complete(self) -> bool:
        """Whether there is nobody left to wait for."""
        settings = self.settings
        accepted = len(self.buffer.counts)
        if isinstance(settings.mode, Buffered):
            return accepted >= settings.mode.size
        heard = len(self.reasons) + sum(own in self.refused for own in settings.policy.excluded)
        return accepted >= settings.quorum and heard >= (settings.population or 0)

    @property
    def is_full(self) -> bool:
        return isinstance(self.settings.mode, Buffered) and self.is_complete

    def screened(self, update: Any, count: Any) -> Bucket | str:
        """Return what `admit` takes. It needs no lock."""
        return screened(self.settings.layout, update, count, self.buffer.pool.take())

    def refuse(self, client: ClientId, round: Any, undo: Undo) -> Receipt | None:
        """If an update for `round` is no part of the open round, note that, and return why."""
        refusal = self._refusal(client, round)
        if refusal is not None and len(self.refused) < _MOST_REFUSED:
            undo.put(self.refused, client, str(refusal.reason))
        return refusal

    def admit(self, client: ClientId, update: Bucket | str, round: Any, undo: Undo) -> Receipt:
        refusal = self.refuse(client, round, undo)
        if refusal is not None:
            return refusal
        if isinstance(update, str):
            undo.put(self.reasons, client, update)
            return Receipt(False, update)
        # A false claim of freshness is one more inflated count, and the cap on counts bounds it.
        self.buffer.add(client, update.with_mass(update.mass * self._freshness(int(round))), undo)
        undo.put(self.reasons, client, None)
        undo.put(self.sent, client, int(round))
        if len(self.buffer.counts) % kernel.PANEL == 0:
            self._measure_arrivals(undo)
        return _ACCEPTED

    def reconfigured(self, options: dict[str, Any]) -> "OpenRound":
        """Return this round under other options. It shares the updates, so use only one of them."""
        changed = replace(self, settings=self.settings.changed(**options))
        changed.buffer = self.buffer.redealt(changed.buffer.dealing, changed.buffer.spilling)
        excluded = changed.settings.policy.excluded
        gone = [own for own in self.reasons if own in excluded and own not in changed.buffer.counts]
        if gone:
            changed.reasons = {c: why for c, why in self.reasons.items() if c not in gone}
            changed.sent = {c: round for c, round in self.sent.items() if c not in gone}
            changed.refused = self.refused | dict.fromkeys(gone, EXCLUDED)
        attackers = changed.settings.attackers
        if self.buffer.folded and attackers is not None and self.buffer.size <= attackers:
            raise ValueError(
                f"the open round's updates are averaged into {self.buffer.size} buckets, too few "
                f"for {attackers} attackers; close it or call discard_round(), and then configure"
            )
        return changed

    def attackers(self) -> int:
        """Return the open round's budget, or raise if it cannot be closed yet."""
        settings = self.settings
        accepted = len(self.buffer.counts)
        if accepted < settings.quorum:
            raise QuorumError(
                f"round {self.round} has {accepted} accepted updates, short of its quorum of "
                f"{settings.quorum}. They are kept: close it again later, or call discard_round()"
            )
        attackers = settings.policy.attackers(len(self.reasons), settings.population)
        require_some(accepted, filter(None, self.reasons.values()))
        attackers = settings.policy.among_usable(attackers, self.buffer.size)
        check_outnumbered(self.buffer.size, attackers)
        settings.policy.check_bucket_count(settings.sizing.buckets, attackers)
        return attackers

    def plan(self, reference: Reference) -> Plan:
        attackers = self.attackers()
        self.settings.policy.check_reference(is_given=reference.is_given)
        return Plan.of(
            self.settings.policy,
            attackers=attackers,
            clients=len(self.buffer.counts),
            buckets=self.buffer.size,
            dimension=self.settings.layout.dimension,
            has_reference=reference.is_usable,
        )

    @serial_blas()
    def closed(self, reference: Reference) -> tuple[RoundResult, "OpenRound"]:
        """Return the aggregate of the updates that are here, and the next round."""
        layout = self.settings.layout
        plan = self.plan(reference)
        rng = self.solver_rng()
        buckets = measured(self._bucket_rows(), layout, plan, rng)
        rows = self.buffer.unmixed() if self.buffer.folded else buckets.rows
        leaves = Leaves.of(layout, plan.policy)
        discrete = self.buffer.sampled_discrete()
        coded = self.buffer.sampled_coded()
        values = LocalValues(layout, leaves, buckets, rows, discrete, reference, self.server, coded)
        points = judged_points(buckets, layout, plan, rng)
        result, following = self.closed_on(plan, points, values, rng)
        if self.settings.mode.shorten_stale:
            result = self._shortened(result, plan)
        return result, following

    def closed_on(
        self, plan: Plan, points: Points, values: Values, rng: np.random.Generator
    ) -> tuple[RoundResult, "OpenRound"]:
        """Return the aggregate of these values, wherever they lie, and the next round."""
        cohort = self._cohort(plan.attackers)
        result, memory = run_round(plan, cohort, points, values, self.memory, rng)
        numbered = RoundResult(
            **parts_of(result),
            clients=list(cohort.clients),
            round=self.round,
            refused=dict(self.refused),
        )
        return numbered, self._following(self.latest | self.sent, memory)

    def discarded(self) -> "OpenRound":
        """Return the next round, in which this round's clients may send the same again."""
        return self._following(self.latest, self.memory)

    def emptied(self) -> "OpenRound":
        """Return this round as it was before anyone was heard from."""
        return OpenRound(self.settings, self.entropy, self.round, self.latest, self.memory)

    def solver_rng(self) -> np.random.Generator:
        return self._random(purpose=1)

    def _refusal(self, client: ClientId, round: Any) -> Receipt | None:
        if client in self.settings.policy.excluded:
            return Receipt(False, EXCLUDED)
        if type(round) is bool or not isinstance(round, int | Integral):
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

    def _freshness(self, round: int) -> float:
        return float((1 + self.round - round) ** -self.settings.mode.staleness_decay)

    def _shortened(self, result: RoundResult, plan: Plan) -> RoundResult:
        """Scale the step by the mean freshness of the n - f stalest, which no claim can raise."""
        layout = self.settings.layout
        attackers = 0 if plan.policy.observe else plan.attackers
        freshness = sorted(map(self._freshness, self.sent.values()))
        factor = fmean(freshness[: len(freshness) - attackers])
        row, discrete = layout.copy_row(result.value)
        moved = (1 - factor) * float(np.linalg.norm(row.astype(float)))
        certificate = replace(result._certificate, offset=result._certificate.offset + moved)
        return replace(
            result, value=layout.rebuild(factor * row, discrete), _certificate=certificate
        )

    def _cohort(self, attackers: int) -> Cohort:
        buffer = self.buffer
        accepted = buffer.clients()
        is_trusted = buffer.has_own_bucket(self.settings.policy.trusted)
        arrival = {client: index for index, client in enumerate(self.reasons)}
        reasons = enumerate(self.reasons.values())
        return Cohort(
            clients=list(arrival),
            accepted=np.array([arrival[client] for client in accepted]),
            counts=np.array([buffer.counts[client] for client in accepted]),
            is_trusted=is_trusted,
            buckets=buffer.bucketing(attackers, is_trusted),
            owners=buffer.owners(),
            rejected={index: reason for index, reason in reasons if reason is not None},
            number=self.round,
            staleness=self.round - np.array([self.sent[client] for client in accepted]),
        )

    def _measure_arrivals(self, undo: Undo) -> None:
        rows = self._measurable()
        first = next(iter(rows.values()), None)
        # Rows on disk would be read again for every panel.
        if first is not None and not isinstance(first, SpilledRow):
            undo.assign(self, "_distances", self._running().extended(rows, threads_for(first)))

    def _bucket_rows(self) -> Rows:
        rows = self._measurable()
        if not rows:
            return self.buffer.points().rows
        first = next(iter(rows.values()))
        return self._running().measured(rows, threads_for(first))

    def _running(self) -> RunningDistances:
        return self._distances or RunningDistances(self.settings.layout.edges)

    def _measurable(self) -> dict[ClientId, Any]:
        """Return the rows, if the round is of a kind whose distances are measured on arrival."""
        policy = self.settings.policy
        layout = self.settings.layout
        expected = max(len(self.buffer.counts), self.settings.population or 0)
        is_small = expected <= min(kernel.MOST_ROWS, self.buffer.dealing.buckets)
        is_exact = is_small and policy.sketch is not True
        has_plain_rows = not (policy.low_rank or policy.is_sharded or policy.rule.needs_coordinates)
        is_needed = policy.has_solver and is_exact and has_plain_rows
        if is_needed and is_worth_running(layout.edges, layout.dtype):
            return self.buffer.whole_rows()
        return {}

    def _following(self, latest: dict[ClientId, int], memory: Memory) -> "OpenRound":
        # One round more than can be accepted, so that a retry learns that it was counted.
        oldest = self.round - self.settings.mode.staleness_limit
        latest = {client: round for client, round in latest.items() if round >= oldest}
        following = OpenRound(self.settings, self.entropy, self.round + 1, latest, memory)
        self.buffer.pool.trim()  # The next round gets no more rows than this one still holds.
        following.buffer.pool = self.buffer.pool
        return following

    def _random(self, purpose: int) -> np.random.Generator:
        seed = np.random.SeedSequence(self.entropy, spawn_key=(self.round, purpose))
        return np.random.default_rng(seed)
