"""How many buckets a budget, a confidence and a memory limit leave room for, and where."""

import math
import os
from bisect import bisect_right
from dataclasses import dataclass
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from fedrobust.geometry.points import MOST_GRAM_ROWS
from fedrobust.geometry.sketch import LEAST_SHRINKAGE, MOST_EXACT_ROWS, sketch_width
from fedrobust.rounds.budget import buckets_for_tails
from fedrobust.rounds.policy import NO_BUCKETS, Policy
from fedrobust.rules.history import MOST_CLIENTS
from fedrobust.streaming.spill import Spilling
from fedrobust.updates import Layout

# The tests hold these to what tracemalloc sees.
_ROWS_PER_BUCKET = 2.5  # a running mean, an update held whole, and working space
_SPARE_ROWS = 4
_SPILLED_SPARE_ROWS = 6
_MATRIX_COPIES = 10  # of the buckets' Gram matrix, and of the record's
_MOST_BLOCK_BYTES = 2**24
_MOST_SPILLED_BLOCK_BYTES = 2**26

_ENOUGH_BUCKETS_PER_ATTACKER = 5  # With fewer, a round on disk is more accurate.
_MOST_SMALL_BUDGET = 25  # attackers; up to here, memory is preferred all the same
_RESIDENT_ROWS = 128  # Without a limit, a round stays in memory until it has this many rows,
_RESIDENT_BYTES = 2**29  # and this many bytes.


@dataclass(frozen=True)
class Limits:
    """What the user asked of the buckets and of memory. `Aggregator` describes each."""

    confidence: float | None = None
    memory: float | None = None
    may_spill: bool = True
    folder: str | None = None

    def __post_init__(self) -> None:
        confidence = self.confidence
        if confidence is not None and not (isinstance(confidence, Real) and 0 < confidence < 1):
            raise ValueError(f"confidence must be above 0 and below 1, got {confidence!r}")
        memory = self.memory
        if memory is not None and not (isinstance(memory, Real) and 0 < memory < math.inf):
            raise ValueError(f"memory_limit must be a positive number of bytes, got {memory!r}")


class Sizing(NamedTuple):
    """The most buckets in a round, and when their rows go to disk."""

    buckets: int
    spilling: Spilling | None


class _Demand(NamedTuple):
    """The numbers of buckets that will do, and why no fewer. Below `enough`, disk is better."""

    choices: range
    reason: str
    enough: int


def sized(
    policy: Policy, layout: Layout, attackers: int | None, population: int | None, limits: Limits
) -> Sizing:
    """Size a round for so many `attackers`, or for a fraction of an unknown crowd if None."""
    if policy.low_rank and (limits.memory is not None or limits.confidence is not None):
        raise ValueError("low_rank=True has no buckets for memory_limit or confidence to size")
    if attackers is None and policy.buckets == "auto":  # That crowd fits in no fixed number.
        if limits.memory is not None:
            raise ValueError("memory_limit needs population= for the fraction to refer to")
        return _unlimited(NO_BUCKETS, layout, limits)
    demand = _demand(policy, layout, attackers or 0, population, limits.confidence)
    if limits.memory is None:
        return _unlimited(demand.choices[-1], layout, limits)
    remembered = min(population or MOST_CLIENTS, MOST_CLIENTS) if policy.history else 0
    return _limited(demand, layout, limits.memory, limits, remembered, len(policy.trusted))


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


def _demand(
    policy: Policy, layout: Layout, attackers: int, population: int | None, confidence: float | None
) -> _Demand:
    most = policy.most_buckets(attackers, layout.dimension)
    least = policy.rule.least_updates(attackers)
    reason = f"byzantine={attackers} needs {least} buckets"
    if confidence is not None:
        more = buckets_for_tails(1 - confidence)
        least += more
        reason += f" and confidence={confidence} needs {more} more"
    if policy.buckets != "auto":
        if most < least:
            raise ValueError(f"buckets={most} is too few: {reason}; use at least {least}")
        least = most
        reason = f"there are {most} buckets"
    enough = _ENOUGH_BUCKETS_PER_ATTACKER * attackers if attackers > _MOST_SMALL_BUDGET else 0
    if population is not None:
        enough = min(enough, population)
    return _Demand(range(least, max(most, least) + 1), reason, enough)


def _unlimited(buckets: int, layout: Layout, limits: Limits) -> Sizing:
    resident = max(_RESIDENT_ROWS, _RESIDENT_BYTES // layout.nbytes)
    if limits.may_spill and buckets > max(MOST_EXACT_ROWS, resident):
        return Sizing(buckets, Spilling(resident, is_required=False, folder=limits.folder))
    return Sizing(buckets, None)


def _limited(
    demand: _Demand, layout: Layout, limit: float, limits: Limits, remembered: int, apart: int
) -> Sizing:
    """Return the most buckets that fit in memory, or else with their rows on disk."""
    choices = demand.choices
    bytes_in_memory = partial(memory_for, layout=layout, remembered=remembered, apart=apart)
    bytes_if_spilled = partial(bytes_in_memory, spilled=limits.may_spill)
    held = choices[: bisect_right(choices, limit, key=bytes_in_memory)]
    spilled = choices[: bisect_right(choices, limit, key=bytes_if_spilled)]
    if held and (held[-1] >= demand.enough or len(held) >= len(spilled)):
        return Sizing(held[-1], None)
    if spilled:
        return Sizing(spilled[-1], Spilling(0, is_required=True, folder=limits.folder))
    least = min(bytes_in_memory(choices[0]), bytes_if_spilled(choices[0]))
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
