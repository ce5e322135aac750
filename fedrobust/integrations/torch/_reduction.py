"""What a step of the all-reduce returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from fedrobust.checks import CodedWarning
from fedrobust.geometry import Array
from fedrobust.rounds.verdicts import Verdict, is_outvoted
from fedrobust.rules.round import ClientId


@dataclass(frozen=True, eq=False)
class Reduction:
    """One step's outcome, which is the same on every rank.

    Attributes:
        weights: One for each of the `ranks`. All are 0 if the step is to be skipped.
        rejected: The reason for each rank that was rejected, by global rank.
        ranks: The group's global ranks. A sharded replica goes by its lowest, and in an outer step
            a replica may have a name.
        warnings: Sentences on what went amiss and what to do about it, each with a `code`.
        verdicts: What became of each gradient, by global rank. A rank that has run out of data
            under `join()` has none, and nor has an excluded one.
        correction: With `observe=True`, how far the robust mean lay from the plain one.
        round: The step's number, counted from 0.
    """

    weights: Array
    rejected: dict[ClientId, str]
    ranks: Sequence[ClientId] = ()
    warnings: list[CodedWarning] = field(default_factory=list)
    verdicts: dict[ClientId, Verdict] = field(default_factory=dict)
    correction: float | None = None
    round: int = 0
    _named: Sequence[ClientId] = field(default=(), repr=False)

    @property
    def suspects(self) -> list[ClientId]:
        """The global ranks that were rejected, are named in an alert, or were far out and lost
        most of their weight.
        """
        outvoted = [rank for rank, verdict in self.verdicts.items() if is_outvoted(verdict)]
        found = {*self.rejected, *self._named, *outvoted}
        return [rank for rank in self.ranks or range(len(self.weights)) if rank in found]
