"""Putting the robust all-reduce in the place of `DistributedDataParallel`'s own.

DDP's buckets are sent nowhere: a hook hands each straight back. Once DDP has finished the backward
pass, the whole gradient is judged at once, since an attack can hide in separate pieces.
"""

import os
import warnings
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch.distributed.algorithms.join import JoinHook
from torch.nn.parallel import DistributedDataParallel

from fedrobust.integrations.torch._all_reduce import RobustAllReduce
from fedrobust.integrations.torch._gradients import check_plain
from fedrobust.rounds.pinning import Leaves
from fedrobust.rounds.policy import Frozen
from fedrobust.rules.rule import Rule
from fedrobust.solvers import Solver
from fedrobust.updates.tree import Path


def defend(
    model: Any,
    *,
    byzantine: int | float,
    rule: str | Rule | Solver = "filter",
    history: bool = True,
    trusted: Iterable[int] | None = None,
    frozen: Frozen = (),
    log: str | os.PathLike[str] | None = None,
) -> RobustAllReduce:
    """Make a `DistributedDataParallel` model take the robust mean of the gradients in `backward()`.

    Call it on every rank, before the first step. A copy of the model is defended too.

    Args:
        model: The wrapped model, compiled or not.
        byzantine: The most faulty ranks: a count, or a fraction of the model's process group.
        rule: Any rule that needs only distances.
        history: Whether to weigh ranks by their past steps too.
        trusted: The global ranks that are known to be sound.
        frozen: As for `RobustAllReduce`, by the names in the module that DDP wraps.
        log: A file to append each step to, for `fedrobust report`.

    Returns:
        The all-reduce. It has the latest step's outcome in `last`, and `configure`.

    Raises:
        TypeError: If the model is not wrapped in DDP, or is sharded.
        ValueError: If the ranks are too few for the budget, or some gradients would get past.
    """
    model = getattr(model, "_orig_mod", model)  # `torch.compile` wraps it.
    _check(model)
    all_reduce = RobustAllReduce(
        byzantine=byzantine,
        rule=rule,
        history=history,
        group=model.process_group,
        trusted=trusted,
        frozen=frozen,
        log=log,
    )
    hooks = _Hooks(model, all_reduce)
    Leaves.of_gradients(list(hooks.parameters), all_reduce._policy)  # It refuses an unknown name.
    hooks.register()
    # As attributes, these are copied and saved with the model, which keeps its class.
    model.join_hook = hooks.join_hook
    model._ddp_init_helper = hooks.rebuild_reducer
    return all_reduce


def _check(model: Any) -> None:
    if not isinstance(model, DistributedDataParallel):
        raise TypeError(
            f"defend takes a DistributedDataParallel model, got {type(model).__name__}; for a bare "
            f"module, use RobustAllReduce"
        )
    check_plain(model.parameters())
    if "_ddp_init_helper" in vars(model):
        raise ValueError("the model is defended already; call configure on what defend returned")
    if model._delay_all_reduce_params:
        raise ValueError(
            "DDP averages delay_all_reduce_named_params by itself, past any defence; leave that "
            "option out. The defence waits for the whole gradient in any case"
        )
    if getattr(model, "_use_python_reducer", False):
        raise ValueError(
            'optimize_ddp="python_reducer" averages each gradient by itself, past any defence; '
            "leave torch._dynamo.config.optimize_ddp at its default"
        )
    if model._comm_hooks or model._get_ddp_logging_data().get("comm_hook"):
        raise ValueError(
            "the model has a communication hook, such as compression or an optimiser in the "
            "backward pass, and DDP takes only one; leave that out"
        )


class _Hooks:
    """What a defended model calls."""

    def __init__(self, model: Any, all_reduce: RobustAllReduce) -> None:
        self.model = model
        self.all_reduce = all_reduce
        self._sort_parameters({one for one in model.parameters() if one.requires_grad})
        self.is_due = False  # whether DDP has asked for an average that it has not had yet
        self.has_data = True

    def register(self) -> None:
        self.model._comm_hooks = []  # A copy lists the hook, though its reducer lacks it.
        self.model.register_comm_hook(self, _hand_back)

    def rebuild_reducer(self, *arguments: Any, **options: Any) -> None:
        """DDP calls this when it is copied or loaded, and forgets its communication hook."""
        type(self.model)._ddp_init_helper(self.model, *arguments, **options)
        self.register()

    def _sort_parameters(self, averaged: set[Any]) -> None:
        named = self.model.module.named_parameters()
        own = {name: one for name, one in named if name not in self.model.parameters_to_ignore}
        self.parameters: dict[Path, Any] = {(n,): one for n, one in own.items() if one in averaged}
        self.left_out = {one: name for name, one in own.items() if one not in averaged}

    def note(self, bucket: dist.GradBucket) -> None:
        """DDP averages all that were trainable when it wrapped them, even if frozen since."""
        if self.left_out and not self.left_out.keys().isdisjoint(bucket.parameters()):
            self._sort_parameters({*self.parameters.values(), *bucket.parameters()})

    def _warn_of_thawed(self) -> None:
        thawed = [name for parameter, name in self.left_out.items() if parameter.grad is not None]
        if thawed:
            warnings.warn(
                f"DDP neither averages nor defends {', '.join(thawed)}, since those were frozen "
                f"when it wrapped the model. Wrap it and defend it again.",
                stacklevel=1,
            )

    def join_hook(self, **options: Any) -> JoinHook:
        return _Joined(self, type(self.model).join_hook(self.model, **options))

    def after_backward(self) -> None:
        """Reduce, unless this was only an inner pass, as reentrant checkpointing makes."""
        try:
            self.model.reducer._check_reducer_finalized()
        except RuntimeError:
            return
        self.reduce()

    def reduce(self) -> None:
        if not self.is_due:
            return
        self.is_due = False
        self._warn_of_thawed()
        joining = None
        if self.model._join_config.enable:
            joining = "initial" if self.model._divide_by_initial_world_size else "remaining"
        means = self.all_reduce._reduce(self.parameters, has_data=self.has_data, joining=joining)
        if not self.has_data:
            return
        for parameter, mean in zip(self.parameters.values(), means, strict=True):
            if mean is None:
                continue
            if parameter.grad is None or mean.is_sparse:
                parameter.grad = mean
            else:
                with torch.no_grad():
                    parameter.grad.copy_(mean)  # It may be a view of DDP's bucket.


# DDP checks these annotations.
def _hand_back(hooks: _Hooks, bucket: dist.GradBucket) -> torch.futures.Future[torch.Tensor]:
    hooks.is_due = True
    hooks.note(bucket)
    if hooks.has_data:
        # What a callback queues runs after all that were queued before it, such as DDP's last step.
        queue = torch.autograd.Variable._execution_engine.queue_callback
        queue(lambda: queue(hooks.after_backward))
    buffer = bucket.buffer()
    future = torch.futures.Future(devices=None if buffer.is_cpu else [buffer.device])
    future.set_result(buffer)
    return future


class _Joined(JoinHook):  # type: ignore[misc]
    """Lets a rank that has run out of data serve its columns, without a vote."""

    def __init__(self, hooks: _Hooks, inner: JoinHook) -> None:
        self._hooks = hooks
        self._inner = inner

    def main_hook(self) -> None:
        self._hooks.has_data = False
        try:
            self._inner.main_hook()
            self._hooks.reduce()
        finally:
            self._hooks.has_data = True

    def post_hook(self, is_last_joiner: bool) -> None:
        self._inner.post_hook(is_last_joiner)
