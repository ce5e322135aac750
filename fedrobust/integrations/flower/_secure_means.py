"""What a bucket's mean can be trusted for, and what it gives away."""

from typing import Any, NamedTuple

import numpy as np

from fedrobust.integrations.flower._secure_sum import BucketSum
from fedrobust.rules.rule import ClientId

_COARSE_STEP = 1e-4
_LOPSIDED = 0.8  # the share of a bucket's weight with which one member is barely hidden
_MARGIN = 1.5  # The others' changes may partly cancel that of a member who was cut off.


class Start(NamedTuple):
    """An array of the global model, measured once for all of the round's buckets.

    Attributes:
        is_weights: False for counters and infinite masks, which would stretch the sum's range.
        largest: The size of its largest finite value.
    """

    array: Any
    is_weights: bool
    largest: float

    @classmethod
    def of(cls, array: Any) -> "Start":
        is_weights = array.dtype.kind == "f" and bool(np.isfinite(array).all())
        return cls(array, is_weights, _largest(array))


class Reading(NamedTuple):
    """A bucket's mean, how large a member's weight may have been, and notices for the operator."""

    mean: list[Any]
    reach: float
    notices: list[str]


def read_mean(bucket: BucketSum, starts: list[Start]) -> Reading:
    mean = bucket.mean
    counts = bucket.counts
    reach = 0.0
    notices = []
    for place, (own, start) in enumerate(zip(mean, starts, strict=False)):
        if own.shape != start.array.shape:  # The round's screening will say so.
            continue
        own_reach = _reach(own, start, counts)
        if start.is_weights:
            reach = max(reach, own_reach)
        elif start.array.dtype.kind != "f" and bucket.workflow.is_exact(counts, own_reach):
            mean[place] = np.asarray(np.rint(own))
        else:
            mean[place] = start.array
            notices.append(
                f"Array {place} is a counter or a mask that the secure sum cannot hold, so it "
                f"keeps the global model's values."
            )
    if bucket.workflow.step > _COARSE_STEP:
        notices.append(
            "The model has large values, so the secure sum rounds all weights to steps of over "
            f"{_COARSE_STEP}. Scale those values down, or lower clipping_range if you set it."
        )
    return Reading(mean, reach, notices)


class Leaks:
    """Remembers in what shares each bucket's updates were last mixed."""

    def __init__(self) -> None:
        self._last_shares: dict[ClientId, dict[str, float]] = {}

    def note(self, name: ClientId, bucket: BucketSum) -> list[str]:
        """Return notices of what this round's mean gives away."""
        total = sum(bucket.counts)
        shares = {proxy.cid: result.num_examples / total for proxy, result in bucket.results}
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


def _reach(mean: Any, start: Start, counts: list[int]) -> float:
    """The mean hides a value that was cut off, so suppose that one member made all the change."""
    change = _largest(np.asarray(mean - start.array))
    return start.largest + _MARGIN * change * sum(counts) / max(counts)


def _largest(array: Any) -> float:
    return float(np.abs(array[np.isfinite(array)]).max(initial=0))
