"""What a bucket's mean can be trusted for, and what it gives away."""

from typing import Any

import numpy as np

from fedrobust.integrations.flower._secure_sum import BucketSum
from fedrobust.rules.rule import ClientId

_COARSE_STEP = 1e-4
_LOPSIDED = 0.8  # the share of a bucket's weight with which one member is barely hidden
_MARGIN = 1.5  # The others' changes may partly cancel that of a member who was cut off.


def is_weights(array: Any) -> bool:
    """Counters and infinite masks get no say in the sum's range, which they would stretch."""
    return array.dtype.kind == "f" and bool(np.isfinite(array).all())


def largest(arrays: list[Any]) -> float:
    sizes = (np.abs(array[np.isfinite(array)]).max(initial=0) for array in arrays)
    return float(max(sizes, default=0))


class Means:
    """Reads the buckets' means.

    Attributes:
        notices: What the operator should hear of them.
    """

    def __init__(self) -> None:
        self.notices: list[str] = []
        self._last_shares: dict[ClientId, dict[str, float]] = {}

    def read(self, name: ClientId, bucket: BucketSum, model: list[Any]) -> tuple[list[Any], float]:
        """Return a bucket's mean, and how large a weight of one of its members may have been."""
        mean = bucket.mean
        reach = 0.0
        for place, (own, start) in enumerate(zip(mean, model, strict=False)):
            if own.shape != start.shape:  # The round's screening will say so.
                continue
            own_reach = _reach(own, start, bucket.counts)
            if is_weights(start):
                reach = max(reach, own_reach)
            elif start.dtype.kind != "f" and bucket.workflow.is_exact(bucket.counts, own_reach):
                mean[place] = np.asarray(np.rint(own))
            else:
                mean[place] = start
                self.notices.append(
                    f"Array {place} is a counter or a mask that the secure sum cannot hold, so it "
                    f"keeps the global model's values."
                )
        if bucket.workflow.step > _COARSE_STEP:
            self.notices.append(
                "The model has large values, so the secure sum rounds all weights to steps of over "
                f"{_COARSE_STEP}. Scale those values down, or lower clipping_range if you set it."
            )
        self._note_what_is_given_away(name, bucket)
        return mean, reach

    def _note_what_is_given_away(self, name: ClientId, bucket: BucketSum) -> None:
        total = sum(bucket.counts)
        shares = {proxy.cid: result.num_examples / total for proxy, result in bucket.results}
        if max(shares.values()) > _LOPSIDED:
            self.notices.append(
                f"One member has most of the samples in {name}, so the mean nearly shows its "
                f"update. To hide it, let every node report the same count."
            )
        if self._last_shares.get(name, shares) != shares:
            self.notices.append(
                "A bucket's survivors or counts have changed. Each new mix of its updates helps "
                "the server to solve for single ones, if they change slowly."
            )
        self._last_shares[name] = shares


def _reach(mean: Any, start: Any, counts: list[int]) -> float:
    """The mean hides a value that was cut off, so suppose that one member made all the change."""
    change = largest([np.asarray(mean - start)])
    return largest([start]) + _MARGIN * change * sum(counts) / max(counts)
