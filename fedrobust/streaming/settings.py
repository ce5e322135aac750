"""What stays the same from round to round."""

from dataclasses import dataclass

from fedrobust.checks import check_whole
from fedrobust.rounds.budget import Sketching, attackers_among
from fedrobust.rules.history import with_history
from fedrobust.rules.rule import ClientId, Rule
from fedrobust.streaming.modes import Buffered, Mode, Synchronous
from fedrobust.streaming.spill import Spilling
from fedrobust.updates import Layout


def stated_attackers(byzantine: int | float, population: int | None) -> int | None:
    """Return the budget as a count, unless it is a fraction of whoever turns up."""
    if population is not None:
        return attackers_among(check_whole("population", population, least=1), byzantine)
    return byzantine if isinstance(byzantine, int) else None


@dataclass(frozen=True)
class Settings:
    layout: Layout
    byzantine: int | float
    population: int | None
    rule: Rule
    buckets: int
    mode: Mode
    history: bool
    sketch: Sketching = "auto"
    spilling: Spilling | None = None
    trusted: frozenset[ClientId] = frozenset()

    def __post_init__(self) -> None:
        if not isinstance(self.mode, Mode):
            raise TypeError(f"mode must be Synchronous(...) or Buffered(...), got {self.mode!r}")
        if self.mode == Synchronous():
            return
        attackers = self.attackers
        if attackers is None:
            raise ValueError(
                "attackers answer first, so they can exceed any fraction of a partial round; pass "
                "population= for the fraction to refer to, or give byzantine as a count"
            )
        name = "size" if isinstance(self.mode, Buffered) else "quorum"
        clients, least = getattr(self.mode, name), self.rule.least_updates(attackers)
        if clients is not None and clients < least:
            raise ValueError(
                f"{name}={clients} is too small: all {attackers} Byzantine clients may be among "
                f"the first to arrive, so use at least {least}"
            )
        if clients is not None and clients > (self.population or clients):
            raise ValueError(f"{name}={clients} exceeds population={self.population}; lower it")

    @property
    def running_rule(self) -> Rule:
        return with_history(self.rule) if self.history else self.rule

    @property
    def attackers(self) -> int | None:
        return stated_attackers(self.byzantine, self.population)

    @property
    def quorum(self) -> int:
        """The fewest accepted updates that may close a round."""
        if self.mode == Synchronous():
            return 0
        stated = self.mode.quorum if isinstance(self.mode, Synchronous) else None
        return stated or self.rule.least_updates(self.attackers or 0)
