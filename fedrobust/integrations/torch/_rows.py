"""Rows that stay on their device. Only samples of them, and small results, come to the host."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from fedrobust.geometry import Array, Rows

_CPU_BLOCK_VALUES, _DEVICE_BLOCK_VALUES = 2**17, 2**24


class TensorRows(Rows):
    """The rows of a 2-D tensor at `index`."""

    most_threads = 1

    def __init__(self, matrix: Any, index: Array) -> None:
        super().__init__(len(index), [0, matrix.shape[1]], np.dtype(f"f{matrix.itemsize}"))
        self._matrix, self._index = matrix, index

    def read(self, columns: slice, scratch: Array) -> Array:
        np.copyto(scratch, self._block(columns).numpy(force=True))
        return scratch

    def select(self, chosen: Array) -> "TensorRows":
        return TensorRows(self._matrix, self._index[chosen])

    def products(self, spans: Sequence[slice], origin: int | None) -> Array:
        # In float64 nothing overflows, and neither TF32 nor autocast can lower the precision.
        total = self._matrix.new_zeros((self.size, self.size), dtype=torch.float64)
        values = _CPU_BLOCK_VALUES if self._matrix.is_cpu else _DEVICE_BLOCK_VALUES
        width = max(values // self.size, 1)
        for span in spans:
            for start in range(span.start, span.stop, width):
                block = self._block(slice(start, min(start + width, span.stop))).double()
                block = block if origin is None else block - block[origin]
                total.addmm_(block, block.T)
        return np.asarray(total.numpy(force=True))

    def write_mean(self, weights: Array, out: Any) -> None:
        out.zero_()
        for row, weight in zip(self._index.tolist(), weights.tolist(), strict=True):
            if weight:
                out.add_(self._matrix[row], alpha=weight)

    def _block(self, columns: slice) -> Any:
        block = self._matrix[:, columns]
        is_whole = np.array_equal(self._index, np.arange(len(block)))
        return block if is_whole else block[self._index.tolist()]
