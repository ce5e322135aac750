"""What one round will run, and what sits out."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from functools import cached_property

from fedrobust.checks import QuorumError
from fedrobust.geometry.sketch import MOST_EXACT_ROWS, sketch_width
from fedrobust.rounds import warnings
from fedrobust.rounds.balance import Balanced
from fedrobust.rounds.budget import check_outnumbered
from fedrobust.rounds.policy import Policy
from fedrobust.rules.history import MOST_CLIENTS, History
from fedrobust.rules.rule import Rule
from fedrobust.rules.spectral import Spectral
from fedrobust.rules.steps import Step, Stepped, unchained


@dataclass(frozen=True)
class Plan:
    """A policy, applied to a round of a certain size.

    Attributes:
        attackers: The most attackers that the policy allows for in this round.
        clients: How many updates are usable.
        buckets: How many rows the rule sees: the clients, or the means of their buckets.
        is_sketched: Whether inner products come from a sketch.
        has_reference: Whether the server has given a finite update of its own.
    """

    policy: Policy
    attackers: int
    clients: int
    buckets: int
    is_sketched: bool
    has_reference: bool

    @classmethod
    def of(
        cls,
        policy: Policy,
        *,
        attackers: int,
        clients: int,
        buckets: int,
        dimension: int,
        has_reference: bool = False,
    ) -> "Plan":
        """Plan a round of updates that have `dimension` values each."""
        wants_sketch = policy.sketch
        if policy.sketch == "auto":
            wants_sketch = buckets > MOST_EXACT_ROWS and not policy.rule._needs_exact_distances
        has_whole_rows = not (policy.low_rank or policy.is_sharded)
        can_sketch = has_whole_rows and sketch_width(buckets, dimension) is not None
        is_sketched = bool(wants_sketch) and can_sketch
        return cls(policy, attackers, clients, buckets, is_sketched, has_reference)

    def __post_init__(self) -> None:
        if self.policy.last_rule._needs_reference and not self.has_reference:
            raise QuorumError("fltrust needs the server's own update; pass a finite reference=")
        if not self.policy.is_table:
            check_outnumbered(self.buckets, self.attackers)

    def resized(self, *, clients: int, buckets: int) -> "Plan":
        """Return the plan for fewer updates. They have been measured, so any sketch stays."""
        return replace(self, clients=clients, buckets=buckets)

    @cached_property
    def budget(self) -> int:
        """How many attackers the rule is told of. It gives way to what the updates can bear."""
        return self.bearable(self.buckets)

    def bearable(self, rows: int) -> int:
        """Return how many of the attackers the rule can withstand with so many rows."""
        budgets = range(self.attackers + 1)
        budget = bisect_right(budgets, rows, key=self.policy.rule.least_updates) - 1
        if budget < 0:
            least = self.policy.rule.least_updates(0)
            raise QuorumError(f"the rule needs {least} updates, but has {rows}")
        return budget

    @property
    def is_short(self) -> bool:
        """Whether too few updates are left to outvote every attacker."""
        return self.budget < self.attackers and not self.policy.is_table

    @property
    def is_balanced(self) -> bool:
        """Whether leaves of different scales are measured apart."""
        return self.policy.has_solver and self.attackers > 0

    @property
    def uses_history(self) -> bool:
        return self.policy.keeps_record and self.budget > 0 and self._fits_record

    @property
    def is_guided(self) -> bool:
        """Whether the reference shifts a solver's weights. Other rules read it themselves."""
        return self.has_reference and self.policy.has_solver and self.budget > 0

    @property
    def rule(self) -> Rule:
        """The policy's rule, with history and balancing in their places among its steps."""
        steps, last = unchained(self.policy.rule)
        if not isinstance(last, Spectral):
            return _after(steps, last)
        # Balanced distances have no origin, so a step that needs lengths must come before them.
        first_balanced = len(steps)
        while first_balanced and not steps[first_balanced - 1]._needs_lengths:
            first_balanced -= 1
        weigher = History(last) if self.uses_history else last
        balanced = Balanced(_after(steps[first_balanced:], weigher))
        return _after(steps[:first_balanced], balanced)

    def skipped(self) -> list[warnings.CodedWarning]:
        """Return a warning for each feature that was asked for, and sits this round out."""
        policy = self.policy
        said = []
        if policy.keeps_record and self.budget and not self._fits_record:
            said.append(warnings.history_skipped(self.clients, self.buckets))
        if policy.sketch is True and not self.is_sketched:
            said.append(warnings.sketch_skipped(policy.is_sharded or policy.low_rank))
        if self.has_reference and policy.has_solver and not self.is_guided:
            said.append(warnings.REFERENCE_SKIPPED)
        if self.is_balanced and self._mixes_before_clipping:
            said.append(warnings.BALANCE_SKIPPED)
        return said

    @property
    def _fits_record(self) -> bool:
        return self.clients == self.buckets <= MOST_CLIENTS

    @property
    def _mixes_before_clipping(self) -> bool:
        needs_lengths = [step._needs_lengths for step in unchained(self.policy.rule)[0]]
        return needs_lengths != sorted(needs_lengths, reverse=True)


def _after(steps: list[Step], rule: Rule) -> Rule:
    for step in reversed(steps):
        rule = Stepped(step, rule)
    return rule
