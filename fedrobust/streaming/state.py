"""What a round remembers, any rule's state included, as the content of an archive, and back."""

from typing import Any

import numpy as np

from fedrobust.rounds.policy import Policy
from fedrobust.rounds.run import Memory
from fedrobust.rules.registry import RULES
from fedrobust.streaming.archive import CheckpointError, Json

_OWN = "your rule "
_CONTAINERS: dict[str, type] = {kind.__name__: kind for kind in (list, tuple, set, frozenset, dict)}


def describe_memory(memory: Memory, policy: Policy) -> Json:
    parts = {name: describe_state(part) for name, part in memory._asdict().items()}
    return parts | {"state_of": _owner(policy)}


def described_memory(content: Json, policy: Policy) -> Memory:
    return Memory(
        state=_rule_state(content, _owner(policy)),
        # Before version 4 there is only the rule's state.
        guidance=described_state(content.get("guidance")),
        streaks=described_state(content.get("streaks")),
    )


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


def _owner(policy: Policy) -> str:
    """Name the kind of rule that keeps the state."""
    if policy.keeps_record:
        return "history"
    kind = type(policy.last_rule)
    for name, known in RULES.items():
        if type(known) is kind:
            return name
    return _OWN + kind.__name__


def _rule_state(content: Json, owner: str) -> Any:
    """A built-in rule may be swapped for another kind, which then starts afresh."""
    if "state" not in content:
        # Versions 1 and 2 have a field for each, and count each client's rounds, not each pair's.
        record = content["history"]
        record["presence"] = np.sqrt(np.outer(record["presence"], record["presence"]))
        return {"history": record, "centered_clipping": content["previous"]}.get(owner)
    state = described_state(content["state"])
    stored_owner = content["state_of"]
    if stored_owner == owner:
        return state
    if stored_owner.startswith(_OWN) and state is not None:
        raise CheckpointError(
            f"the checkpoint holds the state of {stored_owner}; pass that as rule="
        )
    return None
