"""LoRA factors that travel as differences. The product of two changes is no change of product."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fedrobust.integrations._defence import Reply
from fedrobust.integrations._nvflare.average import numbers_in
from fedrobust.updates.adapters import find_pairs
from fedrobust.updates.tensors import as_array
from fedrobust.updates.tree import take_apart


def factors_in(model: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the model's LoRA factors by key."""
    pairs = find_pairs(take_apart(model).leaves)
    paths = [path for pair in pairs for path in (pair.a, pair.b)]
    if any(len(path) > 1 for path in paths):
        raise ValueError("low_rank=True takes differences only to a flat dict; send FULL models")
    return {key: model[key] for [key] in paths}


def as_whole(reply: Reply, factors: Mapping[Any, Any]) -> Reply:
    """Return the reply with the global model's factors added to its changes in them."""
    if isinstance(reply.content, str):
        return reply
    arrays = dict(reply.content)
    for key, factor in factors.items():
        start = as_array(factor)
        change = numbers_in(arrays.get(key))
        if change is None or change.shape != start.shape:
            return Reply(None, f"{key!r} must be a difference of shape {start.shape}")
        with np.errstate(all="ignore"):  # What overflows is rejected as not finite.
            arrays[key] = start.astype(float) + change
    return Reply(reply.examples, arrays)


def as_changes(model: Mapping[Any, Any], factors: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: own - factors[key] if key in factors else own for key, own in model.items()}
