"""Removing backdoors from a module."""

from copy import deepcopy
from typing import Any

import numpy as np
import torch

from fedrobust import repair
from fedrobust.checks import check_real, check_whole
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
    backdoors that need a trigger, and not those on rare but natural inputs.

    Args:
        model: A float32 module from a batch to logits. It is not changed. Only the parameters that
            require gradients are repaired, so those must be all that the clients trained.
        samples: A few hundred clean inputs in one tensor or array, prepared as the model takes
            them. Images are (n, channels, height, width). They need no labels.
        steps: How many batches of 64 to train on.
        learning_rate: Adam's highest rate.
        seed: Fixes the mixtures that it trains on.

    Returns:
        The repaired copy, in evaluation mode.

    Raises:
        ValueError: If the samples are few, not finite or token ids, or the model has no logits.

    Examples:
        >>> repaired = remove_backdoors(torch.nn.Linear(4, 3), torch.randn(50, 4), steps=10)
    """
    check_whole("steps", steps, least=1)
    check_real("learning_rate", learning_rate, above=0)
    features = as_array(samples)
    if features.dtype.kind != "f":
        raise ValueError(
            f"samples must be one tensor of floats, which can be mixed, but has {features.dtype}; "
            f"pass neither token ids nor labels"
        )
    if features.ndim < 2 or len(features) < _LEAST_SAMPLES or not np.isfinite(features).all():
        raise ValueError(f"samples must hold {_LEAST_SAMPLES} or more finite inputs; 500 do well")
    flat = FlatModule(deepcopy(model), shares_buffers=True)
    if any(parameter.dtype != torch.float32 for parameter in flat.parameters):
        raise ValueError("the model must be float32; pass model.float()")
    start = flat.read()
    logits = flat.logits(start, features[:2].astype(np.float32))
    if logits.ndim != 2 or logits.shape[1] < 2:
        raise ValueError(f"the model must give a logit for each class, but gave {logits.shape}")

    pixels = np.arange(features[0].size).reshape(features[0].shape) if features.ndim == 4 else None
    rng = np.random.default_rng(seed)
    found = repair.repaired(
        flat, start, features, pixels, steps=steps, learning_rate=learning_rate, rng=rng
    )
    flat.load(found, training=False)
    return flat.module
