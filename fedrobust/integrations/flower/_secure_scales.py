"""The `max_weight` and the clipping ranges of each round's secure sums. The members see both."""

import math
import statistics
from collections import Counter
from collections.abc import Iterable

import numpy as np

from fedrobust.geometry import Array

HEADROOM = 2.0  # times the values and counts seen so far, which a sum must hold
SPAN = 256.0  # the widest range for a value of size 1. It then keeps 16 of the sum's 24 bits.
_LEAST_RANGE = 8.0  # This and the next are Flower's defaults.
_FIRST_MAX_WEIGHT = 1000.0
_USUAL_ROUNDING = 4  # A `max_weight` is the first one, times a power of this or of the next.
_RAISED_ROUNDING = 16


def sizes_in(magnitudes: Array) -> set[float]:
    """Return the power of two above each finite magnitude, and 1 for all that are less."""
    magnitudes = np.ravel(magnitudes)
    large = magnitudes[(magnitudes >= 1) & (magnitudes < 2.0**1000)]
    sizes = {2.0 ** int(exponent) for exponent in np.unique(np.frexp(large)[1])}
    return sizes | {1.0} if (magnitudes < 1).any() else sizes


class Ranges:
    """Chooses as few clipping ranges as give every value one that suits its size.

    Flower's client has one range for all its arrays, so each range takes a sum of its own.
    """

    def __init__(self, fixed: float | None, attackers: int) -> None:
        self._fixed = fixed
        self._attackers = attackers
        self._reached: set[float] = set()

    def covering(self, sizes: set[float]) -> list[float]:
        """Return the ranges for a global model with values of these sizes, from the narrowest."""
        if self._fixed:
            return [float(self._fixed)]
        ranges: list[float] = []
        for size in sorted(sizes | self._reached, reverse=True):
            if not ranges or ranges[-1] > SPAN * size:
                ranges.append(max(HEADROOM * size, _LEAST_RANGE))
        return ranges[::-1] or [_LEAST_RANGE]

    def adapt(self, reached: Iterable[set[float]]) -> None:
        """Remember the sizes that each bucket reached, as far as an honest one vouches for them."""
        reached = [sizes for sizes in reached if sizes]
        if len(reached) <= self._attackers:
            return
        votes = Counter(size for sizes in reached for size in sizes)
        self._reached = {size for size, buckets in votes.items() if buckets > self._attackers}
        self._reached.add(sorted(map(max, reached))[-self._attackers - 1])


class MaxWeights:
    """Chooses a `max_weight` near the counts, for precision, that tells nobody's count.

    All buckets get the same one, rounded from the median count of all nodes. Only a bucket whose
    counts it cannot hold gets its own, which is rounded more coarsely.
    """

    def __init__(self, fixed: float | None, attackers: int) -> None:
        self._fixed = fixed
        self._attackers = attackers
        self._usual = _FIRST_MAX_WEIGHT
        self._raised: dict[str, float] = {}

    def of(self, bucket: str) -> float:
        return float(self._fixed or self._raised.get(bucket, self._usual))

    def adapt(self, counts: dict[str, list[float]], needed: dict[str, float]) -> list[str]:
        """Remember each bucket's counts, and return notices.

        Args:
            needed: The least `max_weight` that would have held each bucket's values.
        """
        if self._fixed:
            return []
        if len(counts) > self._attackers:
            median = statistics.median_low(count for own in counts.values() for count in own)
            self._usual = _rounded_up(HEADROOM * median, _USUAL_ROUNDING)
        for name, own in counts.items():
            self._raised.pop(name, None)
            if min(max(own), HEADROOM * needed[name]) > self._usual:
                self._raised[name] = _rounded_up(max(own), _RAISED_ROUNDING)
        return [
            f"A count in {name} is far above the others: the bucket gets a max_weight of its own, "
            f"from which its members can tell that count to a factor of {_RAISED_ROUNDING}. To "
            f"prevent that, set max_weight, or let every node report the same count."
            for name in self._raised
        ]


def _rounded_up(count: float, factor: int) -> float:
    power = math.ceil(math.log(max(count, 1) / _FIRST_MAX_WEIGHT, factor))
    return _FIRST_MAX_WEIGHT * float(factor) ** power
