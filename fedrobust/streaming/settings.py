"""An aggregator's policy, with what collecting a round adds to it."""

from dataclasses import dataclass, replace
from typing import Any, Self

from fedrobust.checks import check_whole
from fedrobust.rounds.budget import attackers_among
from fedrobust.rounds.pinning import Leaves
from fedrobust.rounds.policy import Policy
from fedrobust.rounds.reference import Reference
from fedrobust.streaming.modes import Buffered, Mode, Synchronous
from fedrobust.streaming.sizing import Limits, Sizing, sized
from fedrobust.updates import Layout


@dataclass(frozen=True)
class Settings:
    """What stays the same from round to round.

    Attributes:
        sizing: The buckets and the spilling that follow from all the rest.
    """

    layout: Layout
    policy: Policy
    population: int | None
    mode: Mode
    limits: Limits
    sizing: Sizing

    @classmethod
    def of(
        cls, layout: Layout, policy: Policy, population: int | None, mode: Mode, limits: Limits
    ) -> Self:
        attackers = _stated_attackers(policy, population)
        sizing = sized(policy, layout, attackers, population, limits)
        return cls(layout, policy, population, mode, limits, sizing)

    def changed(self, *, population: int | None, mode: Mode | None, **options: Any) -> "Settings":
        """Return the settings with other options. None leaves one as it is."""
        policy = self.policy.changed(**options)
        population = self.population if population is None else population
        mode = self.mode if mode is None else mode
        changed = Settings.of(self.layout, policy, population, mode, self.limits)
        spilling = self.sizing.spilling
        if spilling and spilling.is_required and self.limits.memory is None:
            # An older checkpoint has kept the spilling, and not the limit that called for it.
            return replace(changed, sizing=changed.sizing._replace(spilling=spilling))
        return changed

    def sharded(self) -> "Settings":
        return replace(self, policy=replace(self.policy, is_sharded=True))

    def __post_init__(self) -> None:
        Leaves.of(self.layout, self.policy)  # It refuses a name in `frozen` that is no leaf.
        if not isinstance(self.mode, Mode):
            raise TypeError(f"mode must be Synchronous(...) or Buffered(...), got {self.mode!r}")
        if self.mode != Synchronous():
            self._check_partial_rounds()
        if self.mode.shorten_stale and (self.policy.low_rank or self.policy.is_sharded):
            raise ValueError("shorten_stale=True works neither with low_rank=True nor on shards")

    @property
    def attackers(self) -> int | None:
        """The budget as a count, unless it is a fraction of whoever turns up."""
        return _stated_attackers(self.policy, self.population)

    @property
    def byzantine(self) -> int | float:
        """The budget as a count if that is known, and else as the fraction."""
        return self.attackers or self.policy.byzantine

    @property
    def quorum(self) -> int:
        """The fewest accepted updates that may close a round."""
        if self.mode == Synchronous():
            return 0
        if isinstance(self.mode, Synchronous) and self.mode.quorum is not None:
            return self.mode.quorum
        return self.policy.rule.least_updates(0 if self.policy.observe else self.attackers or 0)

    def screened_reference(self, update: Any) -> Reference:
        return Reference.screened(update, self.layout, self.policy)

    def _check_partial_rounds(self) -> None:
        attackers = self.attackers
        if attackers is None:
            raise ValueError(
                "attackers answer first, so they can exceed any fraction of a partial round; pass "
                "population= for the fraction to refer to, or give byzantine as a count"
            )
        name = "size" if isinstance(self.mode, Buffered) else "quorum"
        clients = getattr(self.mode, name)
        if clients is None:
            return
        least = self.policy.rule.least_updates(attackers)
        if clients < least:
            raise ValueError(
                f"{name}={clients} is too small: all {attackers} Byzantine clients may be among "
                f"the first to arrive, so use at least {least}"
            )
        if self.population is not None and clients > self.population:
            raise ValueError(f"{name}={clients} exceeds population={self.population}; lower it")


def _stated_attackers(policy: Policy, population: int | None) -> int | None:
    if population is not None:
        return attackers_among(check_whole("population", population, least=1), policy.byzantine)
    return policy.byzantine if isinstance(policy.byzantine, int) else None
