"""Removing backdoors from a module."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module
from torch.utils.data import DataLoader, Dataset

from fedrobust.checks import check_real, check_whole
from fedrobust.geometry import Array
from fedrobust.integrations.torch._flat import FlatModule
from fedrobust.integrations.torch._student import ModuleStudent
from fedrobust.repair import LEARNING_RATE, STEPS, repair
from fedrobust.updates.tensors import as_array

_LEAST_SAMPLES = 10

Model = TypeVar("Model", bound=Module)


def remove_backdoors(
    model: Model,
    samples: Any,
    *,
    steps: int = STEPS,
    learning_rate: float = LEARNING_RATE,
    warn_above: float = 3.0,
    seed: int | None = None,
) -> Model:
    """Return a copy of a classifier that keeps what clean inputs need, and forgets the rest.

    Call it once, after training under a robust rule. It runs on the model's own device. It weakens
    triggers, but does not remove a backdoor on rare natural inputs, which has none.

    Args:
        model: A float32 module from a batch to logits. It is not changed. Only the parameters that
            require gradients are repaired, so those must be all that the clients trained. Running
            statistics are estimated afresh.
        samples: A few hundred clean inputs in one tensor or array, prepared as the model takes
            them. Images are (n, channels, height, width). They need no labels. A fifth are held
            out, to estimate what the repair has cost.
        steps: How many batches of 64 to train on.
        learning_rate: Adam's highest rate, for weights of size 0.1. It is scaled to each one's.
        warn_above: The estimated loss of accuracy, in points, above which it warns.
        seed: Fixes the batches that it trains on, and any dropout.

    Returns:
        The repaired copy, in evaluation mode.

    Raises:
        ValueError: If the samples are few, not finite or token ids, or the model has no finite
            logits.
        TypeError: If the samples come with labels, or in a data set.

    Examples:
        >>> repaired = remove_backdoors(torch.nn.Linear(4, 3), torch.randn(500, 4))
    """
    check_whole("steps", steps, least=1)
    check_real("learning_rate", learning_rate, above=0)
    check_real("warn_above", warn_above, least=0)
    features = _features(samples)
    for_dropout, for_batches = np.random.default_rng(seed).integers(2**63, size=2).tolist()
    with torch.inference_mode(False), torch.enable_grad():
        copy = deepcopy(model)
        with _seeded(copy, for_dropout):
            trained = _used_parameters(copy, features[:_LEAST_SAMPLES])
            student = ModuleStudent(copy, trained, for_batches)
            cost = 100 * repair(student, features, steps=steps, learning_rate=learning_rate)
    if not math.isfinite(cost):
        raise ValueError(
            "the repair ended in NaN or infinity: the model must be finite on the samples and on "
            "mixtures of them. If it is, lower learning_rate"
        )
    if cost > warn_above:
        warnings.warn(
            f"The repair has cost about {cost:.0f} points of accuracy, judging by the original's "
            f"answers on held-out samples. Test the copy on labelled data. More samples lower the "
            f"cost, and so does a lower learning_rate, which leaves more of a backdoor.",
            stacklevel=2,
        )
    return copy.eval()


@contextmanager
def _seeded(module: Module, seed: int) -> Iterator[None]:
    """Seed dropout on the module's devices, and give the caller's random state back afterwards."""
    others = {own.device for own in module.parameters()} - {torch.device("cpu")}
    with ExitStack() as stack:
        stack.enter_context(torch.random.fork_rng(devices=[]))
        torch.default_generator.manual_seed(seed)
        for device in others:
            stack.enter_context(torch.random.fork_rng([device], device_type=device.type))
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield


def _features(samples: Any) -> Array:
    is_labelled = isinstance(samples, tuple) and len(samples) == 2
    if is_labelled or isinstance(samples, Dataset | DataLoader):
        raise TypeError("samples must be the inputs alone, stacked in one tensor, with no labels")
    features = as_array(samples)
    if features.dtype.kind != "f" and features.dtype.name != "bfloat16":
        raise ValueError(
            f"samples must be one tensor of floats, which can be mixed, but has {features.dtype}; "
            f"pass neither token ids nor labels"
        )
    features = features.astype(np.float32)
    if features.ndim < 2 or len(features) < _LEAST_SAMPLES or not np.isfinite(features).all():
        raise ValueError(f"samples must hold {_LEAST_SAMPLES} or more finite inputs; 500 do well")
    return features


def _used_parameters(module: Module, features: Array) -> list[Tensor]:
    """Check the module, and return the parameters that its logits depend on."""
    flat = FlatModule(module, shares_buffers=True)
    if any(parameter.dtype != torch.float32 for parameter in flat.parameters):
        raise ValueError("the model must be float32; pass model.float()")
    start = flat.read()
    for is_training in False, True:
        flat.load(start, training=is_training)
        logits = flat.forward(flat.tensor(features))
        if not torch.is_tensor(logits) or logits.ndim != 2 or logits.shape[1] < 2:
            given = tuple(logits.shape) if torch.is_tensor(logits) else type(logits).__name__
            raise ValueError(
                f"the model must give a logit for each class, in training mode too, but gave "
                f"{given}; wrap it in a module that returns them alone"
            )
    gradients = torch.autograd.grad(logits.sum(), flat.parameters, allow_unused=True)
    flat.load(start, training=False)

    names = zip(flat.named(start), gradients, strict=False)
    unused = [name for name, gradient in names if gradient is None]
    if unused:
        warnings.warn(
            f"The logits do not depend on {', '.join(unused)}, so those are not repaired. If they "
            f"read layers that are, train them again.",
            stacklevel=3,
        )
    pairs = zip(flat.parameters, gradients, strict=True)
    return [parameter for parameter, gradient in pairs if gradient is not None]
