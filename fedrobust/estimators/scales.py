"""Each column's centre and scale, as neither outliers nor the column's unit can change them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.checks import CodedWarning
from fedrobust.geometry import Array

Namer = Callable[[Any], str]  # from the index of a column

_FARTHEST = 1e100  # scales
_MAD_PER_DEVIATION = 0.6745
_LEAST_EVENTS = 4
_USUAL_EVENT = 10.0
_WIDE_RATIO = 30.0
_LEAST_COMPARED_ROWS = 10
_MOST_COMPARED = 1000
_MOST_NAMED = 5


@dataclass(frozen=True)
class Scales:
    """Both are halved, so that no difference of finite values overflows.

    Attributes:
        is_tied: Whether most of a column has one value, as in a flag. Its other values are
            *events*. They have no deviation, so the scale is the size of a large one.
    """

    centers: Array
    scales: Array
    is_tied: Array

    @classmethod
    def of(cls, sample: Array, whole: Array) -> "Scales":
        """Measure a sample of the rows. Events may be rare, so those come from the whole."""
        columns = np.ascontiguousarray(sample.T, float) / 2
        centers = np.median(columns / 2, axis=1) * 2
        deviations = np.abs(columns - centers[:, None])
        scales = np.median(deviations / 2, axis=1) * 2 / _MAD_PER_DEVIATION
        is_tied = scales == 0
        for column in np.flatnonzero(is_tied):
            scales[column] = _event_scale(whole[:, column].astype(float) / 2 - centers[column])
        return cls(centers, scales.clip(max=np.finfo(float).max), is_tied)

    def apply(self, rows: Array) -> Array:
        scaled = np.multiply(rows, 0.5, dtype=float)
        scaled -= self.centers
        scaled /= self.scales
        return scaled.clip(-_FARTHEST, _FARTHEST, out=scaled)

    def notes(self, rows: Array, weights: Array, name: Namer) -> Iterator[CodedWarning]:
        """Say how the events fared, since nothing tells a rare one from a corrupt value."""
        kept = []
        lost = []
        for column in np.flatnonzero(self.is_tied):
            is_event = rows[:, column].astype(float) / 2 != self.centers[column]
            if (share := is_event.mean()) > 0:
                left = weights[is_event].sum()
                if left < share / 2:
                    lost.append(
                        f"{name(column)} ({share:.2%} of the rows, {left:.2%} of the weight)"
                    )
                elif share < 0.25:
                    kept.append(f"{name(column)} ({share:.2%} of the rows)")
        if kept:
            yield CodedWarning(
                "rare_values_kept",
                f"Took the rare values in {_listed(kept)} for real events, not for outliers.",
            )
        if lost:
            yield CodedWarning(
                "rare_values_dropped",
                f"The rows with rare values in {_listed(lost)} look like outliers. If they are "
                f"real events, use the plain mean there.",
            )


def _event_scale(offsets: Array) -> float:
    sizes = np.abs(events := offsets[offsets != 0])
    if not len(sizes) or events.min() == events.max():
        return float(sizes.max(initial=np.finfo(float).tiny))
    if len(sizes) < _LEAST_EVENTS:  # Too few to show what is usual, and no flag.
        return max(float(sizes.min()) / _USUAL_EVENT**2, float(np.finfo(float).tiny))
    middle = np.median(logs := np.log(sizes))
    return float(np.exp(middle + 2 * np.median(np.abs(logs - middle)) / _MAD_PER_DEVIATION))


def about_scales(matrix: Array, name: Namer) -> Iterator[CodedWarning]:
    """Warn if a narrow column could hide its outliers behind a wide one."""
    row_step, column_step = (-(-size // _MOST_COMPARED) for size in matrix.shape)
    sample = matrix[::row_step, ::column_step].astype(float) / 4
    if len(sample := sample[np.isfinite(sample).all(axis=1)]) < _LEAST_COMPARED_ROWS:
        return
    spreads = np.subtract(*np.quantile(sample, [0.8, 0.2], axis=0))
    wide = spreads.argmax()
    narrow = np.where(spreads > 0, spreads, np.inf).argmin()
    if spreads[wide] / _WIDE_RATIO > spreads[narrow]:
        yield CodedWarning(
            "scales_differ",
            f"The columns' scales differ widely: {name(wide * column_step)} varies "
            f"{float(spreads[wide]) / float(spreads[narrow]):.3g} times as much as "
            f"{name(narrow * column_step)}, whose outliers may go unseen. If their units differ, "
            f"pass standardize=True.",
        )


def _listed(items: list[str]) -> str:
    more = len(items) - _MOST_NAMED
    named = ", ".join(items[:_MOST_NAMED])
    return f"{named} and {more} more" if more > 0 else named
