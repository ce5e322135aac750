"""The values that an audit may try for an option of a user's attack."""

import math
from dataclasses import dataclass
from numbers import Real


@dataclass(frozen=True)
class Range:
    """Declares, in an option's annotation, the numbers that an audit is to tune it over.

    Attributes:
        low: The least. For an option of type `int`, only whole numbers are tried.
        high: The greatest.
        log: Whether to search on a logarithmic scale.

    Raises:
        ValueError: If the ends are not finite and in order, or a logarithmic range is not positive.

    Examples:
        >>> from typing import Annotated
        >>> def push(scene, *, strength: Annotated[float, Range(0.1, 10.0, log=True)] = 1.0):
        ...     return -strength * scene.mean
    """

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        are_numbers = isinstance(self.low, Real) and isinstance(self.high, Real)
        if not (are_numbers and (0 if self.log else -math.inf) < self.low <= self.high < math.inf):
            raise ValueError(f"expected low <= high, both finite and with log above 0, got {self}")
