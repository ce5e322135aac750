"""Any rule's state as the content of an archive, and back with the same types."""

from typing import Any

import numpy as np

from fedrobust.streaming.archive import Json

_CONTAINERS: dict[str, type] = {kind.__name__: kind for kind in (list, tuple, set, frozenset, dict)}


def describe_state(state: Any) -> Json:
    kind = type(state)
    if kind in _CONTAINERS.values():
        parts = state.items() if kind is dict else state
        return {"kind": kind.__name__, "parts": [describe_state(part) for part in parts]}
    if (kind is np.ndarray or isinstance(state, np.generic)) and state.dtype.kind in "biuf":
        return state if kind is np.ndarray else {"kind": "scalar", "parts": np.array(state)}
    if state is None or kind in (bool, int, float, str):
        return state
    raise TypeError(
        f"the rule's state holds a {kind.__name__}, which a checkpoint cannot; build it from "
        f"real arrays, numbers, strings and None, in plain lists, tuples, sets and dicts"
    )


def described_state(stored: Json) -> Any:
    if not isinstance(stored, dict):
        return stored
    if stored["kind"] == "scalar":
        return stored["parts"][()]
    return _CONTAINERS[stored["kind"]](map(described_state, stored["parts"]))
