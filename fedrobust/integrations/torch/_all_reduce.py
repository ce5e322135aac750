"""The ranks exchange column shards, sum the shards' Gram matrices, and gather the weighted mean."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from fedrobust.geometry import Array, Points
from fedrobust.geometry.bands import Band, differ, joined_bands, leaf_variances, levels, split
from fedrobust.geometry.gram import Gram
from fedrobust.integrations.torch._rows import TensorRows, empty
from fedrobust.rounds.buckets import Bucketing
from fedrobust.rounds.budget import attackers_among, check_byzantine, check_size
from fedrobust.rounds.run import Memory, run_round
from fedrobust.rules.history import is_solver, with_history
from fedrobust.rules.registry import check_shardable, find_rule
from fedrobust.rules.rule import Rule
from fedrobust.solvers import Solver
from fedrobust.solvers.caps import surely_honest
from fedrobust.updates import Batch
from fedrobust.updates.leaves import NOT_FINITE

_OVERFLOW = (
    "Half of the ranks or more had NaN or infinity: every rank gets NaN, so that a GradScaler "
    "skips the step. Without one, skip it yourself."
)
_AVERAGED = (
    "every rank passed the same gradient, so there is nothing left to judge. If "
    "DistributedDataParallel has averaged them, use fedrobust.integrations.torch.defend(model)"
)


@dataclass(frozen=True, eq=False)
class Reduction:
    """One step's outcome, which is the same on every rank.

    Attributes:
        weights: One for each of the `ranks`. All are 0 if the step is to be skipped.
        rejected: The reason for each rank that was rejected, by global rank.
        ranks: The group's global ranks.
        warnings: Sentences on what went amiss and what to do about it.
    """

    weights: Array
    rejected: dict[int, str]
    ranks: Sequence[int] = ()
    warnings: list[str] = field(default_factory=list)

    @property
    def suspects(self) -> list[int]:
        """The global ranks that got less than a quarter of an equal share."""
        ranks = self.ranks or range(len(self.weights))
        return [rank for rank, w in zip(ranks, self.weights, strict=True) if w * len(ranks) < 0.25]


class RobustAllReduce:
    """Call it on every rank between `backward()` and the optimiser's step, in place of DDP.

    Args:
        byzantine: The most faulty ranks: a count, or a fraction of the group.
        rule: Any rule that needs only distances.
        history: Whether to weigh ranks by their past steps too.
        group: The process group; by default, the world.

    Attributes:
        last: The latest step's `Reduction`, or None before the first.
    """

    def __init__(
        self,
        *,
        byzantine: int | float,
        rule: str | Rule | Solver = "filter",
        history: bool = True,
        group: Any = None,
    ) -> None:
        self._group, self._place = group, dist.get_rank(group)
        if self._place < 0:
            raise ValueError(f"rank {dist.get_rank()} is not in the group; only its members reduce")
        self._ranks = dist.get_process_group_ranks(group or dist.group.WORLD)
        self._rule = with_history(find_rule(rule)) if history else find_rule(rule)
        self._byzantine = check_byzantine(byzantine)
        self._attackers = attackers_among(len(self._ranks), self._byzantine)
        check_shardable(self._rule)
        check_size(self._rule, len(self._ranks), self._attackers)
        self._memory = Memory()
        self._rng = np.random.default_rng(0)  # Every rank solves for itself, and all must agree.
        self._shard: Any = torch.empty(0)
        self.last: Reduction | None = None

    def __call__(self, parameters: Iterable[Any]) -> Reduction:
        """Replace each `.grad` with the robust mean, which has the same bits on every rank.

        If half of the gradients or more are not finite, all become NaN, for a loss scaler to see.
        """
        trained = [parameter for parameter in parameters if parameter.requires_grad]
        if not trained:
            raise ValueError("no parameter requires a gradient; pass model.parameters() afresh")
        check_plain(trained)
        dtypes = [getattr(p, "grad_dtype", None) or p.dtype for p in trained]
        with torch.no_grad():
            reduction, means = self._reduce([p.grad for p in trained], trained, dtypes)
        # A rank that did not use a parameter learns from the others what its gradient looks like.
        forms = [-1 if p.grad is None else p.grad.sparse_dim() for p in trained]
        for parameter, mean, form in zip(
            trained, means, self._gathered(np.array(forms)).max(axis=0).tolist(), strict=True
        ):
            parameter.grad = None if form < 0 else _as_gradient(mean, parameter, int(form))
        return reduction

    def _reduce(
        self, gradients: list[Any], likes: list[Any], dtypes: list[Any]
    ) -> tuple[Reduction, list[Any]]:
        """Return the means of the gradients, each with the shape of its tensor in `likes`."""
        size = len(self._ranks)
        flat, pieces, sizes = _flattened(gradients, likes, dtypes, size)
        shard = self._shard
        if (shard.shape, shard.dtype, shard.device) != (flat.shape, flat.dtype, flat.device):
            self._shard = shard = empty(len(flat), flat.dtype, flat.device)
        dist.all_to_all_single(shard, flat, group=self._group)
        rows = TensorRows(shard.view(size, -1), np.arange(size))
        bands, all_levels = self._bands(rows, sizes)
        finite = [band.points.finite(before_solving=True) for band in bands]
        is_finite = np.asarray(self._gathered(np.all(finite, axis=0)).all(axis=0))
        if 2 * is_finite.sum() <= size:
            flat.fill_(torch.nan)
            rejected = {self._ranks[place]: NOT_FINITE for place in np.flatnonzero(~is_finite)}
            self.last = Reduction(np.zeros(size), rejected, self._ranks, [_OVERFLOW])
            return self.last, pieces
        self.last = self._weighed(self._joined(bands, all_levels, is_finite), is_finite)
        chunks = flat.chunk(size)
        rows.write_mean(self.last.weights, chunks[self._place])
        # Unlike gloo's all_gather, a broadcast writes in place.
        sent = [
            dist.broadcast(chunk, rank, group=self._group, async_op=True)
            for rank, chunk in zip(self._ranks, chunks, strict=True)
        ]
        for work in sent:
            work.wait()
        return self.last, pieces

    def _bands(self, rows: TensorRows, sizes: Array) -> tuple[list[Band], list[int]]:
        """Return this shard's bands, and the levels that any shard has."""
        width = rows.dimension
        edges = (np.r_[0, sizes.cumsum()] - width * self._place).clip(0, width)
        edges[-1], variances = width, np.ones(len(sizes))  # The padding joins the last parameter.
        if self._attackers and is_solver(self._rule) and len(sizes) > 1:
            own = leaf_variances(rows, edges.tolist(), self._rng) * np.diff(edges)
            measured = self._gathered(own).sum(axis=0) / sizes.clip(min=1)
            variances = measured if differ(measured) else variances
        return split(Points(rows), edges.tolist(), variances), sorted(set(levels(variances)))

    def _joined(self, bands: list[Band], all_levels: list[int], is_finite: Array) -> Points:
        """Return the geometry of the whole gradients, from every rank's columns of them."""
        size = int(is_finite.sum())
        keep, own = surely_honest(size, self._attackers), np.zeros((len(all_levels), 3 + size**2))
        for level, spread, dimension, points in bands:
            gram = points.select(is_finite).gram(keep)
            own[all_levels.index(level)] = [spread, dimension, gram.scale, *gram.matrix.flat]
        dtype = np.dtype(f"f{self._shard.itemsize}")
        shards = [
            {
                level: (part[0], int(part[1]), Gram(part[3:].reshape(size, size), part[2], dtype))
                for level, part in zip(all_levels, parts, strict=True)
                if part[1]
            }
            for parts in self._gathered(own)
        ]
        return joined_bands(shards, keep)

    def _weighed(self, points: Points, is_finite: Array) -> Reduction:
        rejected = dict.fromkeys(np.flatnonzero(~is_finite).tolist(), NOT_FINITE)
        ones, accepted = np.ones(points.size), np.flatnonzero(is_finite)
        result, self._memory = run_round(
            self._rule,
            Batch(None, points, accepted, ones, rejected=rejected, ids=self._ranks),
            attackers=self._attackers,
            buckets=Bucketing.separate(ones),
            rng=self._rng,
            memory=self._memory,
            stated=self._byzantine,
        )
        if self._attackers and not (rejected or points.pairwise(points.size).any()):
            warnings.warn(_AVERAGED, stacklevel=5)
        reasons = {self._ranks[place]: why for place, why in rejected.items()}
        return Reduction(result.weights, reasons, self._ranks, result.warnings)

    def _gathered(self, values: Array) -> Array:
        own = torch.tensor(values, dtype=torch.float64, device=self._shard.device)
        everyone = [torch.empty_like(own) for _ in self._ranks]
        dist.all_gather(everyone, own, group=self._group)
        return np.asarray(torch.stack(everyone).numpy(force=True))


def check_plain(parameters: Iterable[Any]) -> None:
    marks = "placements", "_fsdp_flattened"  # The first FSDP has no DTensors.
    if any(hasattr(parameter, mark) for parameter in parameters for mark in marks):
        raise TypeError(
            "a parameter is a DTensor or a shard, as FSDP and tensor parallelism make; every rank "
            "must hold its own gradient of the whole model"
        )


def _flattened(
    gradients: list[Any], likes: list[Any], dtypes: list[Any], parts: int
) -> tuple[Any, list[Any], Array]:
    """Return one real vector that splits into equal `parts`, views of it, and their sizes."""
    is_wide = any(dtype in (torch.float64, torch.complex128) for dtype in dtypes)
    # A complex view must start at an even place, so an odd-sized tensor is padded.
    sizes = np.array([t.numel() * (2 if t.is_complex() else 1) for t in likes])
    spans = sizes + sizes % 2 * any(like.is_complex() for like in likes)
    total = int(spans.sum())
    dtype = torch.float64 if is_wide else torch.float32
    flat = empty(total + -total % parts, dtype, likes[0].device)
    flat[total:] = 0
    pieces = []
    for gradient, like, size, span in zip(
        gradients, likes, sizes, flat[:total].split(spans.tolist()), strict=True
    ):
        span[size:], piece = 0, span[:size]
        piece = torch.view_as_complex(piece.view(-1, 2)) if like.is_complex() else piece
        pieces.append(piece := piece.view(like.shape))
        if gradient is None:
            piece.zero_()
        else:
            piece.copy_(gradient.to_dense())
    return flat, pieces, spans


def _as_gradient(mean: Any, parameter: Any, sparse_dimensions: int) -> Any:
    own = parameter if parameter.grad is None else parameter.grad
    mean = mean.to(getattr(parameter, "grad_dtype", None) or own.dtype)
    if sparse_dimensions:
        is_coordinate = parameter.layout in (torch.strided, torch.sparse_coo)
        return (
            mean.to_sparse(sparse_dimensions)
            if is_coordinate
            else mean.to_sparse(layout=parameter.layout)
        )
    if parameter.is_contiguous():
        return mean
    return torch.empty_like(parameter, dtype=mean.dtype).copy_(mean)
