"""Removing backdoors from a module."""

import warnings
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from fedrobust import repair
from fedrobust.checks import check_real, check_whole
from fedrobust.geometry import Array
from fedrobust.integrations.torch._flat import FlatModule
from fedrobust.updates.tensors import as_array

_LEAST_SAMPLES = 10


def remove_backdoors(
    model: Any,
    samples: Any,
    *,
    steps: int = repair.STEPS,
    learning_rate: float = repair.LEARNING_RATE,
    seed: int | None = None,
) -> Any:
    """Return a copy of a classifier that keeps what clean inputs need, and forgets the rest.

    Call it once, after training under a robust rule, and check the copy's accuracy. It removes
    a patch trigger, but not one that resembles a mixture of samples, or a rare natural input.

    Args:
        model: A float32 module from a batch to logits. It is not changed. Only the parameters that
            require gradients are repaired, so those must be all that the clients trained. Running
            statistics are estimated afresh.
        samples: A few hundred clean inputs in one tensor or array, prepared as the model takes
            them. Images are (n, channels, height, width). They need no labels.
        steps: How many batches of 64 to train on.
        learning_rate: Adam's highest rate.
        seed: Fixes the mixtures that it trains on, and any dropout.

    Returns:
        The repaired copy, in evaluation mode.

    Raises:
        ValueError: If the samples are few, not finite or token ids, or the model has no finite
            logits.
        TypeError: If the samples come with labels, or in a data set.

    Examples:
        >>> repaired = remove_backdoors(torch.nn.Linear(4, 3), torch.randn(50, 4), steps=10)
    """
    check_whole("steps", steps, least=1)
    check_real("learning_rate", learning_rate, above=0)
    features = _features(samples)
    rng = np.random.default_rng(seed)
    with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(rng.spawn(1)[0].integers(2**63)))  # for dropout
        copy = deepcopy(model)
        unused = _unused_parameters(copy, features[:_LEAST_SAMPLES])
        for parameter in unused:
            parameter.requires_grad_(False)

        flat = FlatModule(copy, shares_buffers=True)
        places = np.arange(features[0].size).reshape(features[0].shape)
        pixels = places if features.ndim == 4 else None
        found = repair.repaired(
            flat, flat.read(), features, pixels, steps=steps, learning_rate=learning_rate, rng=rng
        )
        if not np.isfinite(found).all():
            raise ValueError(
                "the repair ended in NaN or infinity: the model must be finite on mixtures of the "
                "samples. If it is, lower learning_rate"
            )
        flat.load(found, training=False)
        for parameter in unused:
            parameter.requires_grad_(True)
    return copy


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


def _unused_parameters(module: Any, features: Array) -> list[Any]:
    """Check the module, and return the parameters that its logits do not depend on."""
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

    pairs = zip(flat.named(start), flat.parameters, gradients, strict=False)
    unused = {name: parameter for name, parameter, gradient in pairs if gradient is None}
    if unused:
        warnings.warn(
            f"The logits do not depend on {', '.join(unused)}, so those are not repaired. If they "
            f"read layers that are, train them again.",
            stacklevel=3,
        )
    return list(unused.values())
