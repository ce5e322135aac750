"""How many buckets a budget, a confidence and a memory limit leave room for, and where."""

import math
import os
from bisect import bisect_right
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from fedrobust.geometry.points import MOST_GRAM_ROWS
from fedrobust.geometry.sketch import LEAST_SHRINKAGE, MOST_EXACT_ROWS, sketch_width
from fedrobust.rounds.budget import Buckets, bucket_count, buckets_for_tails
from fedrobust.rules.rule import Rule
from fedrobust.streaming.spill import Spilling
from fedrobust.updates import Layout

_ROWS_PER_BUCKET = 2.5  # a running mean, an update held whole, and working space
_SPARE_ROWS = 4
_MATRIX_COPIES = 10
_MOST_BLOCK_BYTES = 2**24
_MOST_SPILLED_BLOCK_BYTES = 2**26
_SPILLED_SPARE_ROWS = 6
_ENOUGH_BUCKETS_PER_ATTACKER, _MOST_SMALL_BUDGET = 5, 25
_RESIDENT_ROWS, _RESIDENT_BYTES = 128, 2**29


class Demand(NamedTuple):
    """The numbers of buckets that will do, and why no fewer. Below `enough`, disk is better."""

    choices: range
    reason: str
    enough: int = 0


def memory_for(
    buckets: int, layout: Layout, remembered: int, *, spilled: bool = False, apart: int = 0
) -> int:
    """Return the most bytes that a round's arrays take; the bookkeeping for ids comes on top."""
    buckets += apart
    rows = (_ROWS_PER_BUCKET * buckets + _SPARE_ROWS) * layout.nbytes
    blocks = min(6 * 8 * buckets * layout.dimension, _MOST_BLOCK_BYTES)
    if spilled and buckets <= MOST_GRAM_ROWS:
        # A round of fewer clients may be sketched where a full one is not.
        width = sketch_width(buckets, layout.dimension) or layout.dimension // LEAST_SHRINKAGE
        integers = layout.nbytes - layout.dimension * layout.dtype.itemsize
        rows = _SPILLED_SPARE_ROWS * layout.nbytes
        rows += buckets * (width * layout.dtype.itemsize + 2 * integers)
        blocks = min(6 * 8 * buckets * layout.dimension, _MOST_SPILLED_BLOCK_BYTES)
    matrices = _MATRIX_COPIES * 8 * (buckets * min(buckets, layout.dimension) + remembered**2)
    return math.ceil(rows + blocks + matrices)


def choose_buckets(
    buckets: Buckets,
    rule: Rule,
    attackers: int,
    layout: Layout,
    confidence: float | None,
    population: int | None,
) -> Demand:
    chosen = bucket_count(buckets, rule, attackers, layout.dimension)
    least = rule.least_updates(attackers)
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
    enough = _ENOUGH_BUCKETS_PER_ATTACKER * attackers if attackers > _MOST_SMALL_BUDGET else 0
    return Demand(range(least, max(chosen, least) + 1), needs, min(enough, population or enough))


def fit_memory(
    demand: Demand, layout: Layout, limit: float | None, remembered: int, spill: Any, apart: int
) -> tuple[int, Spilling | None]:
    """Return the most buckets that fit in memory, or else with their rows on disk."""
    choices, folder = demand.choices, spill_folder(spill)
    if limit is None:
        resident = max(_RESIDENT_ROWS, _RESIDENT_BYTES // layout.nbytes)
        may_spill = spill and choices[-1] > max(MOST_EXACT_ROWS, resident)
        return choices[-1], Spilling(resident, False, folder) if may_spill else None
    if not (isinstance(limit, Real) and 0 < limit < math.inf):
        raise ValueError(f"memory_limit must be a positive number of bytes, got {limit!r}")
    in_memory = partial(memory_for, layout=layout, remembered=remembered, apart=apart)
    on_disk = partial(in_memory, spilled=bool(spill))
    held, spilled = (choices[: bisect_right(choices, limit, key=k)] for k in (in_memory, on_disk))
    if held and (held[-1] >= demand.enough or len(held) >= len(spilled)):
        return held[-1], None
    if spilled:
        return spilled[-1], Spilling(0, True, folder)
    least = min(in_memory(choices[0]), on_disk(choices[0]))
    remedy = "ask for less, or pass history=False" if remembered else "or ask for less"
    raise ValueError(
        f"{demand.reason}, which take {least:,} bytes, but memory_limit is {limit:,.0f}; "
        f"raise the limit, shard the model, {remedy}"
    )


def spill_folder(spill: Any) -> str | None:
    if isinstance(spill, bool):
        return None
    if not isinstance(spill, str | os.PathLike):
        raise TypeError(f"spill must be True, False or a folder, got {spill!r}")
    if not Path(spill).is_dir():
        raise ValueError(f"spill must be a folder that exists, got {os.fspath(spill)!r}")
    return str(Path(spill).absolute())
