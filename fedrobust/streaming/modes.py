"""When a round ends, and which updates may still join it."""

from dataclasses import dataclass, field
from numbers import Real
from typing import ClassVar, TypeAlias

from fedrobust.checks import check_whole

_MOST_SECONDS = 1_000_000


@dataclass(frozen=True)
class Synchronous:
    """Rounds that the caller closes. An update for any other round is rejected.

    Attributes:
        quorum: The fewest accepted updates that may close a round.
        deadline: How many seconds `close_round` waits for the whole `population`, or for the
            quorum if no population is stated. By default it does not wait.

    Raises:
        ValueError: If either is out of range.

    Examples:
        >>> import fedrobust as fr
        >>> aggregator = fr.Aggregator(0.0, byzantine=0, mode=Synchronous(quorum=2))
        >>> receipt = aggregator.submit("a", 1.0)
        >>> aggregator.can_close
        False
    """

    quorum: int | None = None
    deadline: float | None = None

    staleness_limit: ClassVar[int] = 0
    staleness_decay: ClassVar[float] = 0.0
    shorten_stale: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.quorum is not None:
            check_whole("quorum", self.quorum, least=1)
        if self.deadline is not None and not _is_within(self.deadline, _MOST_SECONDS):
            raise ValueError(f"deadline must be 0 to {_MOST_SECONDS:,} s, got {self.deadline!r}")


@dataclass(frozen=True)
class Buffered:
    """Asynchronous rounds, each of which closes when `size` distinct clients have been accepted.

    Attributes:
        size: More than twice the budget, since every attacker may be in every buffer.
        staleness_limit: An update for a model more rounds old than this is rejected.
        staleness_decay: One that is s rounds old has its count scaled by (1 + s) ** -decay.
        shorten_stale: Whether to multiply the aggregate by the mean of those factors, as FedBuff
            does. Updates must then be changes, not whole models. The f freshest are left out of
            that mean, so no claim of freshness can lengthen the step.

    Raises:
        ValueError: If one is out of range.

    Examples:
        >>> import fedrobust as fr
        >>> aggregator = fr.Aggregator(0.0, byzantine=0, mode=Buffered(size=2))
        >>> receipt = aggregator.submit("a", 1.0)
        >>> aggregator.submit("b", 3.0).result.value
        2.0
    """

    size: int
    staleness_limit: int = 10
    staleness_decay: float = 0.5
    shorten_stale: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        check_whole("size", self.size, least=1)
        check_whole("staleness_limit", self.staleness_limit, least=0)
        if not _is_within(self.staleness_decay, 10):
            raise ValueError(f"staleness_decay must be from 0 to 10, got {self.staleness_decay!r}")
        if not isinstance(self.shorten_stale, bool):
            raise ValueError(f"shorten_stale must be True or False, got {self.shorten_stale!r}")


Mode: TypeAlias = Synchronous | Buffered


def _is_within(value: object, most: float) -> bool:
    return isinstance(value, Real) and 0 <= float(value) <= most
