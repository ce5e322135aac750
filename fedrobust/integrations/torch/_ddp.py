"""The communication hook for `DistributedDataParallel`."""

from typing import Any

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from fedrobust.integrations.torch._all_reduce import RobustAllReduce, check_plain
from fedrobust.rules.rule import Rule
from fedrobust.solvers import Solver


def defend(
    model: Any,
    *,
    byzantine: int | float,
    rule: str | Rule | Solver = "filter",
    history: bool = True,
) -> RobustAllReduce:
    """Make a `DistributedDataParallel` model take the robust mean of the gradients in `backward()`.

    Call it on every rank, before the first step. The options are those of `RobustAllReduce`. The
    one that is returned has the latest step's weights in `last`.
    """
    model = getattr(model, "_orig_mod", model)  # `torch.compile` wraps it.
    if not isinstance(model, DistributedDataParallel):
        raise TypeError(
            f"defend takes a DistributedDataParallel model, got {type(model).__name__}; for a bare "
            f"module, use RobustAllReduce"
        )
    check_plain(model.parameters())
    all_reduce = RobustAllReduce(
        byzantine=byzantine, rule=rule, history=history, group=model.process_group
    )
    waiting: list[tuple[Any, list[Any], Any]] = []

    # DDP checks these annotations.
    def robust_mean(_state: Any, bucket: dist.GradBucket) -> torch.futures.Future[torch.Tensor]:
        """Hold each bucket back until the last, since a chunk alone can hide an attack."""
        buffer = bucket.buffer()
        future = torch.futures.Future(devices=None if buffer.is_cpu else [buffer.device])
        del waiting[bucket.index() :]  # A backward pass that raised may have left some.
        waiting.append((buffer, _gradients(bucket), future))
        if bucket.is_last():
            gradients = [gradient.detach() for _, own, _ in waiting for gradient in own]
            means = iter(all_reduce._reduce(gradients, gradients, [g.dtype for g in gradients])[1])
            for buffer, own, promised in waiting:
                if buffer.is_sparse:
                    buffer = next(means).to(buffer.dtype).to_sparse(buffer.sparse_dim())
                else:
                    for gradient in own:
                        gradient.copy_(next(means))
                promised.set_result(buffer)
            waiting.clear()
        return future

    model.register_comm_hook(None, robust_mean)
    return all_reduce


def _gradients(bucket: Any) -> list[Any]:
    """Return a view for each parameter, so that one that varies widely hides no other."""
    if (buffer := bucket.buffer()).is_sparse:
        return [buffer]
    sizes = [parameter.numel() for parameter in bucket.parameters()]
    parts = buffer.numel() // max(sum(sizes), 1)  # DDP may hold a complex value as two reals.
    return list(buffer.split([parts * size for size in sizes]))
