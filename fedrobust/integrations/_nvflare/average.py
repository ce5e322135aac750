"""NVFlare's own average, and which arrays it can take."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from nvflare.app_common.aggregators.weighted_aggregation_helper import WeightedAggregationHelper

from fedrobust.geometry import Array
from fedrobust.integrations._defence import Reply
from fedrobust.integrations._keys import prefix_cause
from fedrobust.updates.tensors import as_array, is_number


def plain_average(replies: Iterable[Reply]) -> dict[Any, Any] | None:
    """Return each key's weighted mean over the replies that have it, or None if that fails."""
    helper = WeightedAggregationHelper()
    try:
        with np.errstate(all="ignore"):
            for place, (weight, values) in enumerate(replies):
                helper.add(values, weight, str(place), 0)
            return dict(helper.get_result())
    except Exception:  # Arithmetic on the sites' values may raise anything.
        return None


def differs_only_in_keys(arrays: Mapping[Any, Any], model: Mapping[Any, Any]) -> bool:
    """Whether a site has sound arrays, but not the model's set of them, as with its own head."""
    if arrays.keys() == model.keys():
        return False
    if prefix_cause([(key,) for key in arrays], [(key,) for key in model]):
        return False
    return all(_is_sound(value, model.get(key)) for key, value in arrays.items())


def numbers_in(value: Any) -> Array | None:
    """Return a number, an array or a tensor as an array, and None for anything else."""
    try:
        array = as_array(value)
    except Exception:  # A site's value may make the conversion raise anything.
        return None
    return array if is_number(array.dtype) else None


def _is_sound(value: Any, counterpart: Any) -> bool:
    array = numbers_in(value)
    if array is None:
        return False
    expected = numbers_in(counterpart)
    if expected is None:
        return bool(np.isfinite(array).all())
    if array.shape != expected.shape:
        return False
    return bool((np.isfinite(array) | (array == expected)).all())  # A mask holds infinities.
