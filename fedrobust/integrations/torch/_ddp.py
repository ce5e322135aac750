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
from torch import Tensor
from torch.distributed.algorithms.join import JoinHook
from torch.nn import Module
from torch.nn.parallel import DistributedDataParallel

from fedrobust.integrations._reporting import OnRound
from fedrobust.integrations.torch import _private_names
from fedrobust.integrations.torch._all_reduce import RobustAllReduce
from fedrobust.integrations.torch._gradients import check_not_flattened
from fedrobust.integrations.torch._replicas import SHARDED_RECIPE, is_sharded
from fedrobust.rounds.pinning import Leaves
from fedrobust.rounds.policy import Frozen
from fedrobust.rules.rule import Rule
from fedrobust.solvers import Solver
from fedrobust.updates.tree import Path


def defend(
    model: Module,
    *,
    byzantine: int | float,
    rule: str | Rule | Solver = "filter",
    history: bool = True,
    trusted: Iterable[int] | None = None,
    frozen: Frozen = (),
    log: str | os.PathLike[str] | None = None,
    observe: bool = False,
    excluded: Iterable[int] | None = None,
    on_round: OnRound | None = None,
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
        observe: Whether to judge, warn and log as usual, but leave the plain mean in `.grad`.
        excluded: The global ranks whose gradients do not count. They use up no budget.
        on_round: A function that gets each step's `Reduction`, on each rank that passes one.

    Returns:
        The all-reduce. It has the latest step's outcome in `last`, and `configure`.

    Raises:
        TypeError: If the model is not wrapped in DDP, or is sharded.
        ValueError: If the ranks are too few for the budget, or some gradients would get past.
        ImportError: If this version of PyTorch lacks something that the defence needs.
    """
    _private_names.check_ddp()
    _check_whole(model)
    model = _unwrapped(model)
    _check(model)
    all_reduce = RobustAllReduce(
        byzantine=byzantine,
        rule=rule,
        history=history,
        group=model.process_group,
        trusted=trusted,
        frozen=frozen,
        log=log,
        observe=observe,
        excluded=excluded,
        on_round=on_round,
    )
    all_reduce._expect_whole_models()
    hooks = _Hooks(model, all_reduce)
    Leaves.of_gradients(list(hooks.parameters), all_reduce._policy)  # It refuses an unknown name.
    hooks.register()
    # As attributes, these are copied and saved with the model, which keeps its class.
    model.join_hook = hooks.join_hook  # type: ignore[method-assign]
    _private_names.replace_reducer_builder(model, hooks.rebuild_reducer)
    return all_reduce


def _check_whole(model: Module) -> None:
    parameters = list(model.parameters()) if isinstance(model, torch.nn.Module) else []
    check_not_flattened(parameters)
    if any(map(is_sharded, parameters)):
        raise TypeError(
            f"defend cannot take DTensors, since PyTorch's hooks see HSDP's gradients only once "
            f"they are averaged; {SHARDED_RECIPE}"
        )


def _unwrapped(model: Module) -> DistributedDataParallel:
    """Return the DDP model, from within any wrappers that add no parameters, as a compiled one."""
    inner = model
    while not isinstance(inner, DistributedDataParallel):
        children = list(inner.children()) if isinstance(inner, torch.nn.Module) else []
        if len(children) != 1 or list(inner.parameters(recurse=False)):
            raise TypeError(
                f"defend takes a DistributedDataParallel model, got {type(model).__name__}; for a "
                f"bare module, use RobustAllReduce"
            )
        inner = children[0]
    return inner


def _check(model: DistributedDataParallel) -> None:
    if isinstance(getattr(model.join_hook, "__self__", None), _Hooks):
        raise ValueError("the model is defended already; call configure on what defend returned")
    if _private_names.delays_all_reduce(model):
        raise ValueError(
            "DDP averages delay_all_reduce_named_params by itself, past any defence; leave that "
            "option out. The defence waits for the whole gradient in any case"
        )
    if _private_names.uses_python_reducer(model):
        raise ValueError(
            'optimize_ddp="python_reducer" averages each gradient by itself, past any defence; '
            "leave torch._dynamo.config.optimize_ddp at its default"
        )
    _private_names.check_model(model)  # It comes last: one that delays everything has no reducer.


class _Hooks:
    """What a defended model calls."""

    joining: str | None = None  # as `RobustAllReduce._reduce` takes it

    def __init__(self, model: DistributedDataParallel, all_reduce: RobustAllReduce) -> None:
        self.model = model
        self.all_reduce = all_reduce
        self._sort_parameters({one for one in model.parameters() if one.requires_grad})
        self.is_due = False  # whether DDP has asked for an average that it has not had yet
        self.has_data = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        _private_names.check_ddp()  # A saved model may be loaded by another version of PyTorch.
        vars(self).update(state)

    def register(self) -> None:
        try:
            self.model.register_comm_hook(self, _hand_back)
        except RuntimeError as error:
            raise ValueError(
                "the model has a communication hook, such as compression or an optimiser in the "
                "backward pass, and DDP takes only one; leave that out"
            ) from error

    def rebuild_reducer(self, *arguments: Any, **options: Any) -> None:
        """DDP calls this when it is copied or loaded, and forgets its communication hook."""
        _private_names.build_reducer(self.model, *arguments, **options)
        self.register()

    def _sort_parameters(self, averaged: set[Tensor]) -> None:
        named = self.model.module.named_parameters()
        ignored = _private_names.ignored_names(self.model)
        own = {name: one for name, one in named if name not in ignored}
        self.parameters: dict[Path, Tensor] = {
            (n,): one for n, one in own.items() if one in averaged
        }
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
        is_initial = options.get("divide_by_initial_world_size", True)
        self.joining = "initial" if is_initial else "remaining"
        return _Joined(self, type(self.model).join_hook(self.model, **options))

    def after_backward(self) -> None:
        """Reduce, unless this was only an inner pass, as reentrant checkpointing makes."""
        if _private_names.is_backward_finished(self.model):
            self.reduce()

    def reduce(self) -> None:
        if not self.is_due:
            return
        self.is_due = False
        self._warn_of_thawed()
        means = self.all_reduce._reduce(
            self.parameters, has_data=self.has_data, joining=self.joining
        )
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
        queue = _private_names.queue_callback
        queue(lambda: queue(hooks.after_backward))
    buffer = bucket.buffer()
    devices: list[int | str | torch.device] | None = None if buffer.is_cpu else [buffer.device]
    future: torch.futures.Future[Tensor] = torch.futures.Future(devices=devices)
    future.set_result(buffer)
    return future


class _Joined(JoinHook):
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
