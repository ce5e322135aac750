"""Rows that stay on their device. Only samples of them, and small results, come to the host."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedrobust.geometry import Array, ListedRows, Rows
from fedrobust.updates.tree import take_apart

_CPU_BLOCK_VALUES = 2**18
_DEVICE_BLOCK_VALUES = 2**24


def is_on_host(tensor: Tensor) -> bool:
    return bool(tensor.is_cpu)


def as_array(tensor: Tensor) -> Array:
    """Return a view of a tensor on the host."""
    return np.asarray(take_apart(tensor).leaves[()])


def rows_of(matrices: Sequence[Tensor], index: Array) -> Rows:
    """Return the rows at `index` of some matrices that stand side by side."""
    dtype = np.dtype("f8" if any(own.itemsize > 4 for own in matrices) else "f4")
    if not is_on_host(matrices[0]):
        return TensorRows(matrices, index, dtype)
    arrays = [as_array(matrix) for matrix in matrices]
    return ListedRows([[array[row] for array in arrays] for row in index.tolist()], dtype)


class TensorRows(Rows):
    """Each copy to the host stalls the device, so samples that are asked for together share one."""

    most_threads = 1

    def __init__(self, matrices: Sequence[Tensor], index: Array, dtype: np.dtype[Any]) -> None:
        super().__init__(len(index), [0, *accumulate(own.shape[1] for own in matrices)], dtype)
        self._matrices = matrices
        self._index = index
        self._stored_dtype = dtype
        self._fetched: dict[tuple[int, int], Array] = {}

    def prefetched(self, spans: Sequence[slice]) -> "TensorRows":
        rows = self.select(np.arange(self.size))
        if spans:
            parts = np.hsplit(self._copied(spans), np.cumsum([s.stop - s.start for s in spans]))
            rows._fetched = {(s.start, s.stop): own for s, own in zip(spans, parts, strict=False)}
        return rows

    def read(self, columns: slice, scratch: Array) -> Array:
        block = self._fetched.get((columns.start, columns.stop))
        np.copyto(scratch, self._copied([columns]) if block is None else block)
        return scratch

    def select(self, chosen: Array) -> "TensorRows":
        return TensorRows(self._matrices, self._index[chosen], self._stored_dtype)

    def products(self, spans: Sequence[slice], origin: int | None) -> Array:
        # In float64 nothing overflows, and neither TF32 nor autocast can lower the precision.
        size = len(self._matrices[0])
        total = self._matrices[0].new_zeros((size, size), dtype=torch.float64)
        for span in spans:
            for _, block in blocks(self._view(span)):
                wide = block.to(torch.float64, copy=True)
                if origin is not None:
                    wide -= block[self._index[origin]]
                total.addmm_(wide, wide.T)
        return np.asarray(total.numpy(force=True)[np.ix_(self._index, self._index)])

    def _copied(self, spans: Sequence[slice]) -> Array:
        dtype = torch.float64 if self._stored_dtype.itemsize > 4 else torch.float32
        joined = torch.cat([self._view(span).to(dtype) for span in spans], dim=1)
        return np.asarray(joined.numpy(force=True)[self._index])

    def _view(self, columns: slice) -> Tensor:
        [view] = views(self._matrices, columns)
        return view


def views(tensors: Sequence[Tensor], columns: slice) -> list[Tensor]:
    """Return these columns of tensors that stand side by side, as far as each has some."""
    edges = [0, *accumulate(own.shape[-1] for own in tensors)]
    found = []
    for tensor, (start, stop) in zip(tensors, pairwise(edges), strict=True):
        first = max(columns.start or 0, start)
        last = min(columns.stop, stop)
        if first < last:
            found.append(tensor[..., first - start : last - start])
    return found


def blocks(matrix: Tensor) -> Iterator[tuple[slice, Tensor]]:
    values = _CPU_BLOCK_VALUES if matrix.is_cpu else _DEVICE_BLOCK_VALUES
    width = max(values // len(matrix), 1)
    for start in range(0, matrix.shape[1], width):
        columns = slice(start, start + width)
        yield columns, matrix[:, columns]


def write_mean(matrix: Tensor, index: Array, weights: Array, out: Tensor) -> None:
    """Write the weighted sum of the rows at `index`. It is formed in float32 at least."""
    dtype = torch.promote_types(matrix.dtype, torch.float32)
    terms = list(zip(index[weights != 0].tolist(), weights[weights != 0].tolist(), strict=True))
    for columns, block in blocks(matrix):
        total = block.new_zeros(block.shape[1], dtype=dtype)
        for row, weight in terms:
            total.add_(block[row], alpha=weight)
        out[columns] = total
