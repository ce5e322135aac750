"""A rank's share of the parameters' gradients as flat vectors, and back."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fedrobust.geometry import Array
from fedrobust.integrations.torch._private_names import has_fsdp_shard
from fedrobust.integrations.torch._replicas import SHARDED_RECIPE, Replicas, is_sharded
from fedrobust.streaming.pool import RowPool
from fedrobust.updates.tree import Path

_CARRIED = (torch.bfloat16, torch.float16, torch.float32, torch.float64)


def check_not_flattened(parameters: Collection[Tensor]) -> None:
    if has_fsdp_shard(parameters):
        raise TypeError(f"the first FSDP hides its shards; use FSDP2, and {SHARDED_RECIPE}")


def local(tensor: Tensor) -> Tensor:
    """Return this rank's values of a tensor, in place."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def placed_like(parameter: Tensor, values: Tensor) -> Tensor:
    """Return the tensor whose values on this rank are these."""
    if not is_sharded(parameter):
        return values
    from torch.distributed.tensor import DTensor

    mesh, placements = parameter.device_mesh, parameter.placements
    tensor = DTensor.from_local(
        values, mesh, placements, run_check=False, shape=parameter.shape, stride=parameter.stride()
    )
    return tensor.to(parameter.device)  # That moves offloaded values to the mesh's device.


class Leaf(NamedTuple):
    """A parameter, as far as this rank holds it. A complex number takes two columns.

    Attributes:
        dtype: The one that it travels in.
        width: The columns of the whole parameter.
        start: The first of those that is here.
        scale: 1 / √copies, so that the ranks that hold the same values add up to one.
    """

    path: Path
    shape: tuple[int, ...]
    is_complex: bool
    dtype: torch.dtype
    width: int
    start: int
    scale: float

    @classmethod
    def of(cls, path: Path, parameter: Tensor, replicas: Replicas) -> "Leaf":
        dtype = gradient_dtype(parameter).to_real()
        copies = replicas.copies(parameter) if replicas.within else 1
        if dtype not in _CARRIED or (copies > 1 and dtype.itemsize < 4):
            dtype = torch.float32
        is_complex = parameter.is_complex()
        columns = 2 if is_complex else 1
        width = columns * parameter.numel()
        start = columns * _first_value(parameter)
        shape = tuple(local(parameter).shape)
        return cls(path, shape, is_complex, dtype, width, start, copies**-0.5)

    @property
    def own_width(self) -> int:
        return math.prod(self.shape) * (2 if self.is_complex else 1)


class Buffers:
    """Vectors whose memory is used again, once nothing refers to them.

    On the CPU, fresh memory would take longer than the communication. Devices cache their own.
    """

    def __init__(self) -> None:
        self._pools: dict[tuple[str, torch.dtype], tuple[int, RowPool]] = {}

    def take(self, purpose: str, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        if device.type != "cpu":
            return torch.empty(size, dtype=dtype, device=device)
        known, pool = self._pools.get((purpose, dtype), (None, None))
        if pool is None or known != size:
            pool = RowPool(size * dtype.itemsize, np.dtype(np.uint8))
            self._pools[purpose, dtype] = size, pool
        row = pool.take()
        pool.trim()
        return torch.from_numpy(row).view(dtype)


class Flat:
    """A vector for each dtype, which splits into a part for each replica.

    Attributes:
        leaves: The parameters, in the order of the vectors.
        views: Where to write each one's values, by its path.
    """

    def __init__(self, named: dict[Path, Tensor], replicas: Replicas, buffers: Buffers) -> None:
        found = [Leaf.of(path, parameter, replicas) for path, parameter in named.items()]
        self.leaves: list[Leaf] = []
        self.vectors: list[Tensor] = []
        self.views: dict[Path, Tensor] = {}
        self._edges: list[Array] = []
        for dtype in _CARRIED:
            # A complex view must start at an even place, so those come first.
            own = sorted((one for one in found if one.dtype == dtype), key=_is_real)
            if own:
                self._add_vector(own, replicas, buffers)

    def columns(self, place: int, parts: int) -> tuple[list[int], Array]:
        """Describe one of so many parts of each vector, side by side.

        Returns:
            Where each leaf starts there, and the range of its own columns that it has there.
        """
        edges = [0]
        ranges = []
        for vector, own in zip(self.vectors, self._edges, strict=True):
            width = len(vector) // parts
            inside = (own - width * place).clip(0, width)
            skipped = (width * place - own[:-1]).clip(0, np.diff(own))
            ranges.append(np.c_[skipped, skipped + np.diff(inside)])
            inside[-1] = width  # The padding joins the last leaf.
            edges += (edges[-1] + inside[1:]).tolist()
        starts = np.array([leaf.start for leaf in self.leaves])
        return edges, np.concatenate(ranges) + starts[:, None]

    def scale_copies(self, power: int) -> None:
        for leaf in self.leaves:
            if leaf.scale != 1:
                self.views[leaf.path] *= leaf.scale**power

    def fill(self, value: float) -> None:
        for vector in self.vectors:
            vector.fill_(value)

    def _add_vector(self, leaves: list[Leaf], replicas: Replicas, buffers: Buffers) -> None:
        widths = [leaf.own_width for leaf in leaves]
        total = sum(widths)
        size = max(-(-total // replicas.size), 1) * replicas.size
        vector = buffers.take("sent", size, leaves[0].dtype, replicas.device)
        *spans, padding = vector.split([*widths, size - total])
        padding.zero_()
        for leaf, span in zip(leaves, spans, strict=True):
            values = torch.view_as_complex(span.view(-1, 2)) if leaf.is_complex else span
            self.views[leaf.path] = values.view(leaf.shape)
        self.leaves += leaves
        self.vectors.append(vector)
        self._edges.append(np.cumsum([0, *widths]))


def gradient_dtype(parameter: Tensor) -> torch.dtype:
    return getattr(parameter, "grad_dtype", None) or parameter.dtype


def write_gradient(gradient: Tensor | None, parameter: Tensor, out: Tensor) -> None:
    if gradient is None:
        out.zero_()
        return
    if is_sharded(gradient) and is_sharded(parameter):
        wanted = parameter.placements
        if gradient.placements != wanted:  # as a partial sum's are
            gradient = gradient.redistribute(placements=wanted)
    out.copy_(local(gradient).to_dense())


def as_gradient(mean: Tensor, parameter: Tensor, sparse_dimensions: int) -> Tensor:
    own = parameter if parameter.grad is None else parameter.grad
    dtype = getattr(parameter, "grad_dtype", None) or own.dtype
    mean = mean.to(parameter.device, dtype)
    if sparse_dimensions:
        is_coordinate = parameter.layout in (torch.strided, torch.sparse_coo)
        return (
            mean.to_sparse(sparse_dimensions)
            if is_coordinate
            else mean.to_sparse(layout=parameter.layout)
        )
    if not parameter.is_contiguous():
        mean = torch.empty_like(local(parameter), dtype=dtype).copy_(mean)
    return placed_like(parameter, mean)


def _is_real(leaf: Leaf) -> bool:
    return not leaf.is_complex


def _first_value(tensor: Tensor) -> int:
    """Return how many values lie with earlier ranks. For shards of rows, that is the flat index."""
    if not is_sharded(tensor):
        return 0
    mesh = tensor.device_mesh
    shape = list(tensor.shape)
    first = 0
    for axis, placement in enumerate(tensor.placements):
        if hasattr(placement, "dim") and all(shape):
            length = shape[placement.dim]
            chunk = -(-length // mesh.size(axis))
            start = min(mesh.get_local_rank(axis) * chunk, length)
            first += start * math.prod(shape) // length
            shape[placement.dim] = min(chunk, length - start)
    return first
