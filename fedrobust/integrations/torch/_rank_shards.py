"""The `Shards` of one step: each rank gets some columns of every replica, and averages those."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedrobust.geometry import Array, Points
from fedrobust.integrations.torch import _rows
from fedrobust.integrations.torch._gradients import Buffers, Flat
from fedrobust.integrations.torch._replicas import Replicas
from fedrobust.rounds.sharding import Shard

_MOST_GATHERED_BYTES = 2**22


class RankShards:
    """It leaves this rank's part of the aggregate in `flat`, and `share` then fetches the rest.

    A small model goes to every rank whole, since each question would take longer than its answer.

    Args:
        voters: The places of the replicas whose rows count.
    """

    def __init__(self, flat: Flat, replicas: Replicas, voters: Array, buffers: Buffers) -> None:
        self._flat = flat
        self._replicas = replicas
        size = replicas.size
        is_small = size * sum(vector.nbytes for vector in flat.vectors) <= _MOST_GATHERED_BYTES
        self._has_all = is_small and not replicas.within
        if self._has_all:
            matrices = [replicas.stacked(vector) for vector in flat.vectors]
            place, parts = 0, 1
        else:
            matrices = [self._exchanged(vector, buffers) for vector in flat.vectors]
            place, parts = replicas.place, size
        outs = [vector.chunk(parts)[place] for vector in flat.vectors]
        self.own = TensorShard(matrices, voters, *flat.columns(place, parts), outs)

    def ask_all(self, question: str, *arguments: Any) -> Array:
        answer = np.asarray(getattr(self.own, question)(*arguments))
        if self._has_all:
            return answer[None]
        return self._replicas.gathered(answer).reshape(-1, *answer.shape)

    def add_up(self, question: str, *arguments: Any) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.ask_all(question, *arguments).sum(axis=0))

    def share(self) -> None:
        """Even ranks that have it all do this, since their processors may round differently."""
        for vector in self._flat.vectors:
            self._replicas.share(vector)

    def _exchanged(self, vector: Tensor, buffers: Buffers) -> Tensor:
        received = buffers.take("received", len(vector), vector.dtype, vector.device)
        self._replicas.exchange(vector, received)
        return received.view(self._replicas.size, -1)


class TensorShard(Shard):
    """A rank's columns of the `voters`' rows. It writes their mean into `outs`, on the device."""

    def __init__(
        self,
        matrices: list[Tensor],
        voters: Array,
        edges: Sequence[int],
        ranges: Array,
        outs: list[Tensor],
    ) -> None:
        rows = _rows.rows_of(matrices, voters)
        super().__init__(Points(rows), rows, edges, ranges)
        self._matrices = matrices
        self._voters = voters
        self._finite = voters
        self._outs = outs

    def measure(self, is_finite: Array, keep: int, all_levels: list[int]) -> Array:
        self._finite = self._voters[is_finite]
        return super().measure(is_finite, keep, all_levels)

    def write_plain_mean(self) -> None:
        """Write the mean of all voters, even if some are not finite."""
        weights = np.full(len(self._voters), 1 / len(self._voters))
        for matrix, out in zip(self._matrices, self._outs, strict=True):
            _rows.write_mean(matrix, self._voters, weights, out)

    def _mean(self, weights: Array) -> "_OnHost":
        for matrix, out in zip(self._matrices, self._outs, strict=True):
            if _rows.is_on_host(out):
                target = _rows.as_array(out)
                rows = _rows.rows_of([matrix], self._finite)
                if rows.compiled_mean(weights, target.dtype, target) is not None:
                    continue
            _rows.write_mean(matrix, self._finite, weights, out)
        return _OnHost(self._outs)


class _OnHost:
    """Lets NumPy read and set slices of flat tensors that stand side by side."""

    def __init__(self, tensors: list[Tensor]) -> None:
        self._tensors = tensors

    def __getitem__(self, columns: slice) -> Array:
        joined = torch.cat(_rows.views(self._tensors, columns))
        return np.asarray(
            joined.to(torch.promote_types(joined.dtype, torch.float32)).numpy(force=True)
        )

    def __setitem__(self, columns: slice, values: Array) -> None:
        [view] = _rows.views(self._tensors, columns)
        view.copy_(torch.tensor(values))
