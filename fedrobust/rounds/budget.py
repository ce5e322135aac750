"""How many attackers a round must withstand, and how many updates that takes."""

import math
from numbers import Integral, Real
from typing import Any

from fedrobust.checks import QuorumError
from fedrobust.rules.rule import Rule
from fedrobust.solvers.caps import largest_minority

_BUCKETS_PER_NAT = 8  # The paper's proof has 800; this was chosen by measurement.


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
        least = 2 * byzantine + 1 if isinstance(byzantine, int) else 1
        raise ValueError(f"the round is empty; collect at least {least} of the clients' updates")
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
    least = rule.least_updates(attackers)
    if clients < least:
        raise ValueError(
            f"this rule needs at least {least} updates to withstand {attackers} Byzantine clients, "
            f"but has {clients}; collect more, lower byzantine, or choose another rule"
        )


def check_outnumbered(usable: int, attackers: int) -> None:
    """Refuse a round in which no update need be honest. Attackers alone cannot bring that about."""
    if usable <= attackers:
        raise QuorumError(
            f"only {usable} updates or buckets are usable, and all may be those of the "
            f"{attackers} attackers; mend what the rejections name, or collect more updates"
        )
