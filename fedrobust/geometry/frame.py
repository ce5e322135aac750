"""A centre and a scale that no minority of the rows can move far."""

from dataclasses import dataclass

import numpy as np

from fedrobust.geometry.rows import Array, Rows


def kth_smallest(values: Array, k: int) -> Array:
    """Return the k-th smallest along the last axis, counting from 1."""
    if k == values.shape[-1]:
        return np.asarray(values.max(axis=-1))
    ordered = values.copy()
    ordered.partition(k - 1)
    return ordered[..., k - 1]


def sorted_columns(block: Array) -> Array:
    """Return each column as a sorted row; a contiguous sort beats `np.partition` down columns."""
    # Rows that lie a power of two apart would evict each other from the cache.
    columns = (block if block.strides[0] % 1024 else block.copy()).T.copy()
    columns.sort()
    return columns


@dataclass(frozen=True)
class Frame:
    """Coordinates in which the majority lies around 0 and squares neither overflow nor vanish."""

    center: Array
    scale: float

    @classmethod
    def around_median(cls, rows: Rows, keep: int) -> "Frame":
        """Centre on the coordinate-wise median, and scale to the `keep` nearest rows."""
        center = np.empty(rows.dimension, rows.dtype)

        def measure(block: Array, columns: slice, scratch: Array) -> Array:
            center[columns] = sorted_columns(block)[:, rows.size // 2]
            np.subtract(block, center[columns], out=scratch)
            return np.asarray(np.abs(scratch, out=scratch).max(axis=1))

        peaks = np.zeros(rows.size)
        for block_peaks in rows.map(measure):
            np.maximum(peaks, block_peaks, out=peaks)
        # When `keep` rows coincide, the nearest other row must still come out at a distance.
        peak = kth_smallest(peaks, keep) or peaks.min(where=peaks > 0, initial=np.inf)
        tiny = float(np.finfo(rows.dtype).tiny)
        return cls(center, float(2.0 ** np.floor(np.log2(np.clip(peak, tiny, 1 / tiny)))))

    def apply(self, block: Array, columns: slice, out: Array) -> Array:
        """Write `(block - center) / scale`, in whichever order cannot overflow on the majority."""
        if self.scale > 2.0**64:
            np.multiply(block, 1 / self.scale, out=out, dtype=out.dtype)
            out -= self.center[columns] / self.scale
        else:
            np.subtract(block, self.center[columns], out=out)
            if self.scale != 1:
                out *= 1 / self.scale
        return out
