"""A robust replacement for the gradient all-reduce of `torch.distributed`."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.geometry import Array, Points, StackedRows
from fedrobust.geometry.bands import differ, joined_bands, leaf_variances, levels, split
from fedrobust.geometry.gram import Gram
from fedrobust.integrations import _needs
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

with _needs("torch", "torch"):
    import torch
    import torch.distributed as dist

__all__ = ["Reduction", "RobustAllReduce"]


@dataclass(frozen=True, eq=False)
class Reduction:
    """Each rank's weight in a step, and the reason for each rank that was rejected."""

    weights: Array
    rejected: dict[int, str]

    @property
    def suspects(self) -> list[int]:
        """The ranks that got less than a quarter of an equal share."""
        return [
            rank for rank, weight in enumerate(self.weights) if weight * len(self.weights) < 0.25
        ]


class RobustAllReduce:
    """Call it on every rank between `backward()` and the optimiser's step, in place of DDP.

    The ranks exchange column shards of their whole gradients, sum the shards' Gram matrices, and
    gather the weighted mean. No rank holds more than a few gradients' worth of values.

    Args:
        byzantine: The most faulty ranks: a count, or a fraction of the group.
        rule: Any rule that needs only distances.
        history: Whether to weigh ranks by their past steps too.
        group: The process group; by default, the world.
    """

    def __init__(
        self,
        *,
        byzantine: int | float,
        rule: str | Rule | Solver = "filter",
        history: bool = True,
        group: Any = None,
    ) -> None:
        self._group, self._ranks = group, dist.get_world_size(group)
        self._rule = with_history(find_rule(rule)) if history else find_rule(rule)
        self._attackers = attackers_among(self._ranks, check_byzantine(byzantine))
        check_shardable(self._rule)
        check_size(self._rule, self._ranks, self._attackers)
        self._memory = Memory()
        self._rng = np.random.default_rng(0)  # Every rank solves for itself, and all must agree.

    def __call__(self, parameters: Iterable[Any]) -> Reduction:
        """Replace each `.grad` with the robust mean, which has the same bits on every rank.

        If no rank's gradient is finite, they are left as they are, for a loss scaler to see.
        """
        trained = [parameter for parameter in parameters if parameter.requires_grad]
        if not trained:
            raise ValueError("no parameter requires a gradient; pass model.parameters() afresh")
        flat = self._flattened(trained)
        shard = torch.empty_like(flat)
        dist.all_to_all_single(shard, flat, group=self._group)
        points = Points(StackedRows(shard.numpy(force=True).reshape(self._ranks, -1)))
        flags = [*~points.finite(), *(parameter.grad is not None for parameter in trained)]
        is_broken, has_grad = np.split(self._gathered(np.array(flags), flat).any(0), [self._ranks])
        if is_broken.all():
            return Reduction(np.zeros(self._ranks), dict.fromkeys(range(self._ranks), NOT_FINITE))
        points = points.select(~is_broken)
        reduction = self._weighed(self._joined(points, trained, flat), ~is_broken)
        mean = torch.from_numpy(points.mean(reduction.weights[~is_broken])).to(flat)
        dist.all_gather(list(flat.chunk(self._ranks)), mean, group=self._group)
        for parameter, piece, is_used in zip(
            trained, _pieces(flat, trained), has_grad, strict=True
        ):
            parameter.grad = torch.empty_like(parameter).copy_(piece) if is_used else None
        return reduction

    def _flattened(self, parameters: list[Any]) -> Any:
        width = -(-sum(parameter.numel() for parameter in parameters) // self._ranks)
        is_wide = any(parameter.dtype == torch.float64 for parameter in parameters)
        dtype = torch.float64 if is_wide else torch.float32
        flat = torch.zeros(width * self._ranks, dtype=dtype, device=parameters[0].device)
        for parameter, piece in zip(parameters, _pieces(flat, parameters), strict=True):
            if parameter.grad is not None:
                piece.copy_(parameter.grad.detach().to_dense())
        return flat

    def _joined(self, points: Points, parameters: list[Any], flat: Any) -> Points:
        """Return the geometry of the whole gradients, from every rank's columns of them."""
        width, keep = points.rows.dimension, surely_honest(points.size, self._attackers)
        sizes = np.array([parameter.numel() for parameter in parameters])
        edges = (np.r_[0, sizes.cumsum()] - width * dist.get_rank(self._group)).clip(0, width)
        edges[-1], variances = width, np.ones(len(sizes))  # The padding joins the last parameter.
        if self._attackers and is_solver(self._rule):
            own = leaf_variances(points.rows, edges.tolist(), self._rng) * np.diff(edges)
            measured = self._gathered(own, flat).sum(axis=0) / sizes.clip(min=1)
            variances = measured if differ(measured) else variances
        bands = {band.level: band for band in split(points, edges.tolist(), variances)}
        shards: list[dict[int, tuple[float, int, Gram]]] = [{} for _ in range(self._ranks)]
        for level in sorted(set(levels(variances))):
            part = np.zeros(3 + points.size**2)
            if band := bands.get(level):
                gram = band.points.gram(keep)
                part[:] = [band.spread, band.dimension, gram.scale, *gram.matrix.flat]
            for shard, (spread, size, scale, *matrix) in zip(
                shards, self._gathered(part, flat), strict=True
            ):
                if size:
                    gram = Gram(np.reshape(matrix, (points.size, -1)), scale, points.rows.dtype)
                    shard[level] = spread, int(size), gram
        return joined_bands(shards, keep)

    def _weighed(self, points: Points, is_finite: Array) -> Reduction:
        rejected = dict.fromkeys(np.flatnonzero(~is_finite).tolist(), NOT_FINITE)
        ones = np.ones(points.size)
        result, self._memory = run_round(
            self._rule,
            Batch(None, points, np.flatnonzero(is_finite), ones, rejected=rejected),
            attackers=self._attackers,
            buckets=Bucketing.separate(ones),
            rng=self._rng,
            memory=self._memory,
        )
        return Reduction(result.weights, result.rejected)

    def _gathered(self, values: Array, flat: Any) -> Array:
        own = torch.tensor(values, dtype=torch.float64, device=flat.device)
        everyone = [torch.empty_like(own) for _ in range(self._ranks)]
        dist.all_gather(everyone, own, group=self._group)
        return np.asarray(torch.stack(everyone).numpy(force=True))


def _pieces(flat: Any, parameters: list[Any]) -> list[Any]:
    sizes = [parameter.numel() for parameter in parameters]
    pieces = flat[: sum(sizes)].split(sizes)
    return [piece.view(p.shape) for piece, p in zip(pieces, parameters, strict=True)]
