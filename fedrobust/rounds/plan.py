"""What one round will run, and what sits out."""

from bisect import bisect_right
from dataclasses import dataclass, replace

from fedrobust.caching import cached_property
from fedrobust.checks import CodedWarning, QuorumError
from fedrobust.geometry.sketch import MOST_EXACT_ROWS, sketch_width
from fedrobust.rounds import warnings
from fedrobust.rounds.budget import check_outnumbered
from fedrobust.rounds.policy import Policy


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
        if self.policy.rule._needs_reference and not self.has_reference:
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
        return self.policy.may_balance and self.attackers > 0

    def skipped(self) -> list[CodedWarning]:
        """Return a warning if a sketch was asked for, and sits this round out."""
        if self.policy.sketch is True and not self.is_sketched:
            return [warnings.sketch_skipped(self.policy.is_sharded or self.policy.low_rank)]
        return []
