"""How many buckets a budget, a confidence and a memory limit leave room for."""

import math
import sys
from bisect import bisect_right
from functools import partial
from numbers import Real

from fedrobust.rules.budget import Buckets, bucket_count, buckets_for_tails
from fedrobust.rules.rule import Rule
from fedrobust.updates import Layout

_ROWS_PER_BUCKET = 2.5  # a running mean, an update held whole, and working space
_SPARE_ROWS = 4
_MATRIX_COPIES = 10
_MOST_BLOCK_BYTES = 2**24


def memory_for(buckets: int, layout: Layout, remembered: int) -> int:
    """Return the most bytes that a round's arrays take; the bookkeeping for ids comes on top."""
    rows = (_ROWS_PER_BUCKET * buckets + _SPARE_ROWS) * layout.nbytes
    blocks = min(6 * 8 * buckets * layout.dimension, _MOST_BLOCK_BYTES)
    matrices = _MATRIX_COPIES * 8 * (buckets * min(buckets, layout.dimension) + remembered**2)
    return math.ceil(rows + blocks + matrices)


def choose_buckets(
    buckets: Buckets,
    rule: Rule,
    attackers: int,
    layout: Layout,
    confidence: float | None,
    memory_limit: float | None,
    remembered: int,
) -> int:
    """Return the buckets asked for, or the best number; or explain why none will do."""
    chosen = bucket_count(buckets, rule, attackers, layout.dimension)
    least = rule.least_points(attackers)
    needs = f"byzantine={attackers} needs {least} buckets"
    if confidence is not None:
        if not (isinstance(confidence, Real) and 0 < confidence < 1):
            raise ValueError(f"confidence must be above 0 and below 1, got {confidence!r}")
        more = buckets_for_tails(1 - confidence)
        least, needs = least + more, f"{needs} and confidence={confidence} needs {more} more"
    if buckets != "auto":
        if chosen < least:
            raise ValueError(f"buckets={chosen} is too few: {needs}; use at least {least}")
        least, needs = chosen, f"there are {chosen} buckets"
    chosen = max(chosen, least)
    if memory_limit is None:
        return chosen
    if not (isinstance(memory_limit, Real) and 0 < memory_limit < math.inf):
        raise ValueError(f"memory_limit must be a positive number of bytes, got {memory_limit!r}")
    memory = partial(memory_for, layout=layout, remembered=remembered)
    if memory(least) > memory_limit:
        raise ValueError(
            f"{needs}, which take {memory(least):,} bytes, but memory_limit is "
            f"{memory_limit:,.0f}; raise the limit, ask for less, or shard the model"
            + ", or pass history=False"
            * bool(remembered)
        )
    sizes = range(min(chosen, sys.maxsize - 1) + 1)
    return bisect_right(sizes, memory_limit, key=memory) - 1
