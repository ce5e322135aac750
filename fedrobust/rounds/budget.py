"""How many attackers a round must withstand, how many buckets that takes, and when to sketch."""

import math
import sys
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias

import numpy as np

from fedrobust.geometry.sketch import MOST_EXACT_ROWS, Sketch
from fedrobust.rules.rule import Rule
from fedrobust.solvers.caps import largest_minority

Buckets: TypeAlias = int | Literal["auto"]
Sketching: TypeAlias = bool | Literal["auto"]

_LEAST_AUTO_BUCKETS = 256
_BUCKETS_PER_ATTACKER = 10
_BUCKETS_PER_NAT = 8
_VALUES_NOT_WORTH_BUCKETING = 2**22


def buckets_for_tails(delta: float) -> int:
    """Return how many bucket means it takes for heavy tails to fail with probability `delta`."""
    return math.ceil(-_BUCKETS_PER_NAT * math.log(delta))


def check_byzantine(byzantine: Any) -> int | float:
    """Return the budget as a Python count or fraction."""
    if isinstance(byzantine, bool) or not isinstance(byzantine, Real):
        raise TypeError(f"byzantine must be a count (int) or a fraction (float), got {byzantine!r}")
    if isinstance(byzantine, Integral):
        if int(byzantine) < 0:
            raise ValueError(f"byzantine must be 0 or more, got {byzantine}")
        return int(byzantine)
    if not 0 <= float(byzantine) < 0.5:
        raise ValueError(
            f"byzantine={byzantine} is a fraction, which must be at least 0 and below 0.5 to leave "
            f"an honest majority; pass an int for a count"
        )
    return float(byzantine) or 0


def attackers_among(clients: int, byzantine: int | float) -> int:
    """Return the budget as a count. A fraction rounds up, as far as an honest majority allows."""
    if clients == 0:
        raise ValueError("the round is empty; it needs at least one update")
    if isinstance(byzantine, float):
        # The rounding keeps a float32 0.1 of 30 clients at 3.
        return min(math.ceil(byzantine * clients * (1 - 1e-7)), largest_minority(clients))
    if 2 * byzantine >= clients:
        raise ValueError(
            f"byzantine={byzantine} leaves no honest majority among {clients} clients; lower it to "
            f"{largest_minority(clients)} or less, or collect at least {2 * byzantine + 1} updates"
        )
    return byzantine


def check_size(rule: Rule, clients: int, attackers: int) -> None:
    if clients < (least := rule.least_updates(attackers)):
        raise ValueError(
            f"this rule needs at least {least} updates to withstand {attackers} Byzantine clients, "
            f"but has {clients}; collect more, lower byzantine, or choose another rule"
        )


def check_sketch(sketch: Any) -> Sketching:
    if isinstance(sketch, bool | np.bool_):
        return bool(sketch)
    if not (isinstance(sketch, str) and sketch == "auto"):
        raise ValueError(f'sketch must be True, False or "auto", got {sketch!r}')
    return "auto"


def choose_sketch(
    sketch: Sketching, rule: Rule, size: int, dimension: int, rng: np.random.Generator
) -> Sketch | None:
    """Return the sketch for a round of `size` points, or None to keep it exact."""
    if sketch == "auto":
        sketch = size > MOST_EXACT_ROWS and not rule._needs_exact_distances
    return Sketch.draw(size, dimension, rng) if sketch else None


def bucket_count(buckets: Any, rule: Rule, attackers: int, dimension: int | None = None) -> int:
    """Return the most buckets to use. With that many clients or fewer, each has its own.

    Without the `dimension`, return the least that it could be.
    """
    if isinstance(buckets, str) and buckets == "auto":
        if not rule._allows_auto_buckets:
            return sys.maxsize
        return max(
            _LEAST_AUTO_BUCKETS,
            _BUCKETS_PER_ATTACKER * attackers,
            _VALUES_NOT_WORTH_BUCKETING // dimension if dimension else 0,
        )
    if isinstance(buckets, bool) or not isinstance(buckets, Integral):
        error = ValueError if isinstance(buckets, str) else TypeError
        raise error(f'buckets must be a whole number or "auto", got {buckets!r}')
    if int(buckets) < (least := rule.least_updates(attackers)):
        raise ValueError(
            f"buckets={buckets} is too few for {attackers} Byzantine clients, each of which spoils "
            f"a whole bucket; use at least {least} buckets, or lower byzantine"
        )
    return int(buckets)
