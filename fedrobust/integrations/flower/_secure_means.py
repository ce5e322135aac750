"""What a bucket's mean can be trusted for, and what it gives away."""

import math
from typing import Any, NamedTuple

import numpy as np

from fedrobust.geometry import Array
from fedrobust.integrations.flower._secure_scales import HEADROOM, SPAN, sizes_in
from fedrobust.integrations.flower._secure_sum import Sum

_COARSE_STEP = 1e-4
_FEW_STEPS = 16  # An array whose values span no more is mostly rounding.
_LOPSIDED = 0.8  # the share of a bucket's weight with which one member is barely hidden
_MARGIN = 1.5  # The others' changes may partly cancel that of a member who was cut off.
_MASK_SIZE = 2.0**100  # as float32's least value, for which a range would overflow on the members


class Start(NamedTuple):
    """An array of the global model, measured once for all of the round's buckets.

    Attributes:
        is_weights: False for counters and infinite masks, which get no range of their own.
        sizes: The sizes of its weights.
        largest: The magnitude of the largest.
    """

    array: Any
    is_weights: bool
    sizes: set[float]
    largest: float

    @classmethod
    def of(cls, array: Any) -> "Start":
        magnitudes = np.abs(array, dtype=float)
        largest = float(magnitudes.max(initial=0))
        is_weights = array.dtype.kind == "f" and largest < _MASK_SIZE
        return cls(array, is_weights, sizes_in(magnitudes) if is_weights else set(), largest)


class Reading(NamedTuple):
    """What a bucket's sums come to.

    Attributes:
        mean: None if some weight had no sum that could hold it.
        sizes: How large the members' weights may have been.
        least_max_weight: Below this, some weight might have been cut off.
    """

    mean: list[Array] | None
    sizes: set[float]
    least_max_weight: float
    notices: list[str]


def read_mean(sums: list[Sum], starts: list[Start]) -> Reading:
    """Take each value from the narrowest of the sums that holds it."""
    if any(own.max_weight <= own.overflow_weight for own in sums):
        return Reading(None, set(), math.inf, [])
    mean = []
    sizes: set[float] = set()
    notices = []
    needed = sums[0].overflow_weight
    for place, array in enumerate(sums[0].mean):
        is_known = place < len(starts) and starts[place].array.shape == array.shape
        start = starts[place] if is_known else Start.of(np.zeros(array.shape))
        values, reach, own_needed = _read_array(sums, place, start)
        if start.is_weights:
            mean.append(values)
            sizes |= sizes_in(reach)
            needed = max(needed, own_needed)
        elif start.array.dtype.kind != "f" and own_needed < math.inf:
            mean.append(np.asarray(np.rint(values)))
        else:
            mean.append(start.array)
            notices.append(
                f"Array {place} is a counter or a mask that the secure sum cannot hold, so it "
                f"keeps the global model's values."
            )
    if needed == math.inf:
        return Reading(None, sizes, needed, notices)
    return Reading(mean, sizes, needed, notices + _about_rounding(sums[0], starts))


class Leaks:
    """Remembers in what shares each bucket's updates were last mixed."""

    def __init__(self) -> None:
        self._last_shares: dict[str, dict[str, float]] = {}

    def note(self, name: str, counts: dict[str, float]) -> list[str]:
        """Return notices of what a mean with these counts gives away."""
        total = sum(counts.values())
        shares = {node: count / total for node, count in counts.items()}
        notices = []
        if max(shares.values()) > _LOPSIDED:
            notices.append(
                f"One member has most of the samples in {name}, so the mean nearly shows its "
                f"update. To hide it, let every node report the same count."
            )
        if self._last_shares.get(name, shares) != shares:
            notices.append(
                "A bucket's survivors or counts have changed. Each new mix of its updates helps "
                "the server to solve for single ones, if they change slowly."
            )
        self._last_shares[name] = shares
        return notices


def _about_rounding(finest: Sum, starts: list[Start]) -> list[str]:
    remedy = (
        f"its step is {finest.step:.1g}, with clipping_range={finest.clipping_range:g} and "
        f"max_weight={finest.max_weight:g}. Set them nearer to the weights and the counts."
    )
    notices = []
    if finest.step > _COARSE_STEP:
        notices.append(f"A secure sum rounds the weights to steps of over {_COARSE_STEP}: {remedy}")
    for place, start in enumerate(starts):
        if start.is_weights and 0 < start.largest < _FEW_STEPS * finest.step:
            notices.append(f"A secure sum rounds array {place} away: {remedy}")
    return notices


def _read_array(sums: list[Sum], place: int, start: Start) -> tuple[Any, Any, float]:
    """Return the values, how large a member's may have been, and the `max_weight` they needed.

    That is infinite if some value cannot be trusted.
    """
    needed = 0.0
    values = np.zeros(start.array.shape)
    reach = np.zeros(start.array.shape)
    is_read = np.zeros(start.array.shape, bool)
    for own in sums:
        own_reach = _reach(own, place, start)
        np.maximum(reach, own_reach, out=reach, where=~is_read)
        if not start.is_weights:
            is_precise: Any = own.step < 0.5
        else:  # A weight that has outgrown its own sum may be lost in the next one's rounding.
            is_precise = own is sums[0] or own.clipping_range / (HEADROOM * SPAN) <= reach
        is_taken = ~is_read & (own_reach < own.capacity) & is_precise
        np.copyto(values, own.mean[place], where=is_taken)
        is_read |= is_taken
        largest = float(np.max(own_reach, where=is_taken, initial=0))
        needed = max(needed, own.max_weight * largest / own.capacity)
    return values, reach, needed if is_read.all() else math.inf


def _reach(own: Sum, place: int, start: Start) -> Any:
    """The mean hides a value that was cut off, so suppose that one member made all the change."""
    counts = own.counts.values()
    with np.errstate(invalid="ignore", over="ignore"):
        change = np.abs(own.mean[place] - start.array)
        return np.abs(start.array, dtype=float) + _MARGIN * sum(counts) / max(counts) * change
