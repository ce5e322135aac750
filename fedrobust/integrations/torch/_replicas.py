"""Which ranks make up which replica, and all that they send each other."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeGuard, cast

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed import ProcessGroup

from fedrobust.geometry import Array

if TYPE_CHECKING:
    from torch.distributed.tensor import DTensor, Placement

SHARDED_RECIPE = """shard within each replica only, and reduce across them:

    mesh = init_device_mesh("cuda", (replicas, shards), mesh_dim_names=("replicate", "shard"))
    fully_shard(model, mesh=mesh["shard"])
    all_reduce = RobustAllReduce(byzantine=1, group=mesh["replicate"].get_group())
    all_reduce(model)  # between backward() and the optimiser's step"""

_MOST_REPEATED_BYTES = 2**22  # Up to here, sending to each rank at once beats a ring's many hops.


def is_sharded(tensor: Tensor) -> TypeGuard["DTensor"]:
    return hasattr(tensor, "placements")  # DTensor's module is slow to import.


def mesh_lines(tensor: Tensor) -> list[tuple[ProcessGroup, "Placement"]]:
    """Return this rank's group and the placement, for each dimension of a DTensor's mesh."""
    if not is_sharded(tensor):
        return []
    mesh = tensor.device_mesh
    return [(mesh.get_group(axis), own) for axis, own in enumerate(tensor.placements)]


class Replicas:
    """The ranks of a `group`, each with any others that hold the rest of its replica's `tensors`.

    Attributes:
        ranks: The group's global ranks, one in each replica.
        place: This rank's index among them.
        within: A group for each dimension along which this replica is spread, by its ranks.
    """

    def __init__(self, group: ProcessGroup | None, tensors: Iterable[Tensor] = ()) -> None:
        self.group = group
        self.place: int = dist.get_rank(group)
        if self.place < 0:
            raise ValueError(f"rank {dist.get_rank()} is not in the group; only its members reduce")
        self.ranks: list[int] = dist.get_process_group_ranks(group or dist.group.WORLD)
        self.within: dict[tuple[int, ...], ProcessGroup] = {}
        self.device = torch.device("cpu")
        tensors = list(tensors)
        if tensors:
            self.device = tensors[0].device
        meshes = {own.device_mesh: own for own in tensors if is_sharded(own)}
        for tensor in meshes.values():
            for line, _ in mesh_lines(tensor):
                if line.size() > 1:
                    self.within.setdefault(tuple(dist.get_process_group_ranks(line)), line)
        self._check_apart()

    @property
    def size(self) -> int:
        return len(self.ranks)

    @property
    def is_first(self) -> bool:
        """Whether this is the first rank of the first replica."""
        return not self.place and not any(map(dist.get_rank, self.within.values()))

    def copies(self, tensor: Tensor) -> int:
        """Return how many of this replica's ranks hold the same values of a tensor."""
        copies = {ranks: len(ranks) for ranks in self.within}
        for line, placement in mesh_lines(tensor):
            if not placement.is_replicate():
                copies.pop(tuple(dist.get_process_group_ranks(line)), None)
        return int(np.prod(list(copies.values())))

    def gathered(self, values: Array) -> Array:
        """Return every rank's values as float64, by its place in its replica and by replica."""
        own = torch.tensor(values, dtype=torch.float64, device=self.device)
        everyone = self.stacked(own)
        for ranks, line in self.within.items():
            everyone = _stacked(everyone, line, len(ranks))
        return np.asarray(everyone.numpy(force=True).reshape(-1, self.size, *own.shape))

    def stacked(self, tensor: Tensor) -> Tensor:
        """Return the tensors of the group's ranks."""
        return _stacked(tensor, self.group, self.size)

    def exchange(self, vector: Tensor, received: Tensor) -> None:
        """Send each rank of the group its part of the vector, and receive ours of each."""
        dist.all_to_all_single(_bytes(received), _bytes(vector), group=self.group)

    def share(self, vector: Tensor) -> None:
        """Fill the vector with each rank's own part of it."""
        parts = vector.chunk(self.size)
        if vector.nbytes <= _MOST_REPEATED_BYTES:
            self.exchange(parts[self.place].repeat(self.size), vector)
            return
        # Unlike gloo's all_gather, a broadcast writes in place.
        sent = [self.broadcast(part, place) for place, part in enumerate(parts)]
        for work in sent:
            work.wait()

    def broadcast(self, tensor: Tensor, place: int) -> dist.Work:
        work = dist.broadcast(_bytes(tensor), self.ranks[place], group=self.group, async_op=True)
        return cast(dist.Work, work)

    def _check_apart(self) -> None:
        for ranks in self.within:
            if len(set(ranks).intersection(self.ranks)) > 1:
                raise ValueError(
                    f"ranks {list(ranks)} share a DTensor, so they are one replica, or HSDP has "
                    f"averaged them already, and there is nobody to outvote; {SHARDED_RECIPE}"
                )


def _stacked(tensor: Tensor, group: ProcessGroup | None, size: int) -> Tensor:
    everyone = tensor.new_empty((size, *tensor.shape))
    if everyone.nbytes <= _MOST_REPEATED_BYTES:
        repeated = tensor.expand_as(everyone).contiguous()
        dist.all_to_all_single(_bytes(everyone), _bytes(repeated), group=group)
    else:
        dist.all_gather(list(everyone), tensor, group=group)
    return everyone


def _bytes(tensor: Tensor) -> Tensor:
    """Every backend carries these, whatever dtypes it can add."""
    return tensor.view(-1).view(torch.uint8)
