"""All that we use of PyTorch beyond its public API."""

import sys
from collections.abc import Callable, Container, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from fedrobust.hosts import TORCH

_FSDP = "torch.distributed.fsdp"
_FSDP_UTILITIES = "torch.distributed.fsdp._common_utils"


def check_ddp() -> None:
    """Raise unless this PyTorch has the methods that a defended model relies on."""
    TORCH.require("torch.nn.parallel", "DistributedDataParallel._ddp_init_helper")
    TORCH.require("torch.distributed", "Reducer._check_reducer_finalized")
    TORCH.require("torch.autograd", "Variable._execution_engine.queue_callback")


def check_model(model: DistributedDataParallel) -> None:
    TORCH.require_on(model, "parameters_to_ignore", "reducer")


def ignored_names(model: DistributedDataParallel) -> Container[str]:
    """Return the names of the parameters that DDP was told to leave alone."""
    return frozenset(model.parameters_to_ignore)


def delays_all_reduce(model: DistributedDataParallel) -> bool:
    TORCH.require_on(model, "_delay_all_reduce_params")
    return bool(model._delay_all_reduce_params)


def uses_python_reducer(model: DistributedDataParallel) -> bool:
    TORCH.require_on(model, "_use_python_reducer")
    return bool(model._use_python_reducer)


def is_backward_finished(model: DistributedDataParallel) -> bool:
    """Whether DDP has had every gradient, and has written its buckets back."""
    try:
        model.reducer._check_reducer_finalized()
    except RuntimeError:
        return False
    return True


def queue_callback(callback: Callable[[], None]) -> None:
    """Call it at the end of the backward pass that is running."""
    torch.autograd.Variable._execution_engine.queue_callback(callback)


def replace_reducer_builder(model: DistributedDataParallel, builder: Callable[..., None]) -> None:
    """Have a copy of the model call this in place of `build_reducer`."""
    model._ddp_init_helper = builder  # type: ignore[method-assign]


def build_reducer(model: DistributedDataParallel, *arguments: Any, **options: Any) -> None:
    type(model)._ddp_init_helper(model, *arguments, **options)


def check_fsdp() -> None:
    if _FSDP in sys.modules:  # Otherwise it has sharded nothing, and it is slow to import.
        TORCH.require(_FSDP_UTILITIES, "_is_fsdp_flattened")


def has_fsdp_shard(parameters: Iterable[Tensor]) -> bool:
    """Whether the first FSDP, which has no DTensors, has flattened any of these."""
    check_fsdp()
    if _FSDP not in sys.modules:
        return False
    return any(map(sys.modules[_FSDP_UTILITIES]._is_fsdp_flattened, parameters))
