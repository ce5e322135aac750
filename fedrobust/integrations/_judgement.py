"""A round's outcome in an adapter, before the defence remembers or reports it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fedrobust.checks import CodedWarning
from fedrobust.rounds.certificate import Certificate
from fedrobust.rounds.result import Result, RoundResult, parts_of
from fedrobust.rounds.run import Memory
from fedrobust.rounds.verdicts import Verdict
from fedrobust.rules.round import ClientId
from fedrobust.updates import Layout


class Record(NamedTuple):
    """What past rounds have handed on, and how many values their updates had."""

    memory: Memory = Memory()
    dimension: int = 0

    def memory_for(self, dimension: int) -> Memory:
        """The history of another model serves no node. If it was loaded, the round says so."""
        if dimension == self.dimension:
            return self.memory
        return Memory(loaded=frozenset([""] if self.memory.loaded else []))


@dataclass(frozen=True)
class Judgement:
    """The verdicts on a round's replies.

    Attributes:
        result: None if too few replies were usable. `shortage` and the one warning then say why.
        records: What to remember of the replies as they came, and as the host's code remade them.
        excluded: The excluded nodes that have answered.
    """

    verdicts: dict[ClientId, Verdict]
    warnings: Sequence[CodedWarning]
    result: Result | None = None
    layout: Layout | None = None
    records: tuple[Record, Record] = (Record(), Record())
    excluded: Sequence[ClientId] = ()
    shortage: str = ""

    def published(self, round: int, refused: Mapping[ClientId, str]) -> RoundResult:
        """Return the result that users get. That of a void round has None for its value."""
        verdicts = self.verdicts.values()
        weights = np.array([own.weight for own in verdicts])
        by_node: dict[str, Any] = {
            "weights": weights,
            "rejected": {place: own.reason for place, own in enumerate(verdicts) if own.reason},
            "warnings": list(self.warnings),
            "_shares": np.array([own.weight / own.kept if own.kept else 1 for own in verdicts]),
            "_distances": np.array([own.distance for own in verdicts], float),
        }
        parts = parts_of(self.result or _VOID) | by_node
        return RoundResult(**parts, clients=list(self.verdicts), round=round, refused=dict(refused))


_VOID = Result(None, np.zeros(0), {}, np.nan, 0, 0, Certificate(np.zeros(0), np.zeros(0), 0, 0.0))
