"""Rows that stay on their device. Only samples of them, and small results, come to the host."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from fedrobust.geometry import Array, Points, Rows
from fedrobust.rounds.sharding import Shard

_CPU_BLOCK_VALUES = 2**18
_DEVICE_BLOCK_VALUES = 2**24


class TensorRows(Rows):
    """The rows of a 2-D tensor at `index`."""

    most_threads = 1

    def __init__(self, matrix: Any, index: Array) -> None:
        super().__init__(len(index), [0, matrix.shape[1]], np.dtype(f"f{matrix.itemsize}"))
        self._matrix = matrix
        self._index = index
        self._is_whole = np.array_equal(index, np.arange(len(matrix)))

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
        # New space for each block would cost more than the products.
        scratch = total.new_empty((self.size + 1, min(width, self.dimension)))
        for span in spans:
            for start in range(span.start, span.stop, width):
                stop = min(start + width, span.stop)
                block = scratch[1:, : stop - start].copy_(self._block(slice(start, stop)))
                if origin is not None:
                    block -= scratch[0, : stop - start].copy_(block[origin])
                total.addmm_(block, block.T)
        return np.asarray(total.numpy(force=True))

    def write_mean(self, weights: Array, out: Any) -> None:
        first, *rest = np.flatnonzero(weights).tolist()
        torch.mul(self._matrix[self._index[first]], weights[first], out=out)
        for row in rest:
            out.add_(self._matrix[self._index[row]], alpha=weights[row])

    def _block(self, columns: slice) -> Any:
        block = self._matrix[:, columns]
        return block if self._is_whole else block[self._index.tolist()]


class TensorShard(Shard):
    """A rank's columns of every gradient. It writes their mean into `out`, on the device."""

    def __init__(self, matrix: Any, edges: Sequence[int], out: Any) -> None:
        rows = TensorRows(matrix, np.arange(len(matrix)))
        super().__init__(Points(rows), rows, edges)
        self._matrix = matrix
        self._out = out

    def write_plain_mean(self, rows: Array) -> None:
        """Write the mean of these rows, even if some are not finite."""
        TensorRows(self._matrix, rows).write_mean(np.full(len(rows), 1 / len(rows)), self._out)

    def _mean(self, weights: Array) -> "_OnHost":
        assert isinstance(self._rows, TensorRows)
        self._rows.write_mean(weights, self._out)
        return _OnHost(self._out)


class RankShards:
    """The `Shards` of a step, one on each rank."""

    def __init__(self, own: Shard, gathered: Callable[[Array], Array]) -> None:
        self._own = own
        self._gathered = gathered

    def ask_all(self, question: str, *arguments: Any) -> Array:
        return self._gathered(getattr(self._own, question)(*arguments))

    def add_up(self, question: str, *arguments: Any) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.ask_all(question, *arguments).sum(axis=0))


class _OnHost:
    """Lets NumPy read and set slices of a flat tensor."""

    def __init__(self, tensor: Any) -> None:
        self._tensor = tensor

    def __getitem__(self, columns: slice) -> Array:
        return np.asarray(self._tensor[columns].numpy(force=True))

    def __setitem__(self, columns: slice, values: Array) -> None:
        self._tensor[columns] = torch.tensor(values)


def empty(size: int, dtype: Any, device: Any) -> Any:
    if device.type != "cpu":
        return torch.empty(size, dtype=dtype, device=device)
    # NumPy asks for huge pages. Without them, page faults take longer than the communication.
    return torch.from_numpy(np.empty(size, f"f{dtype.itemsize}"))
