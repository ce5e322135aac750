"""What a round remembers, any rule's state included, as the content of an archive, and back."""

from typing import Any

import numpy as np

from fedrobust.rounds.policy import Policy
from fedrobust.rounds.run import Memory
from fedrobust.rounds.watch import Watched
from fedrobust.rules.registry import RULES
from fedrobust.rules.steps import joined_state, last_of, split_state
from fedrobust.streaming.archive import CheckpointError, Json

_OWN = "your rule "
_CONTAINERS: dict[str, type] = {kind.__name__: kind for kind in (list, tuple, set, frozenset, dict)}


def describe_memory(memory: Memory, policy: Policy) -> Json:
    parts = {"state": memory.state, **memory.watched._asdict()}
    described = {name: describe_state(part) for name, part in parts.items()}
    return described | {"state_of": _owner(policy)}


def described_memory(content: Json, policy: Policy) -> Memory:
    owner = _owner(policy)
    state, stored_owner = _stored_state(content, owner)
    if stored_owner != owner:  # A built-in rule may be swapped for another, which starts afresh.
        step_states, rule_state = split_state(state)
        if stored_owner.startswith(_OWN) and rule_state is not None:
            raise CheckpointError(
                f"the checkpoint holds the state of {stored_owner}; pass that as rule="
            )
        state = joined_state(step_states, None)
    streaks = described_state(content.get("streaks"))  # since version 4
    track = described_state(content.get("track"))  # since version 6
    record = split_state(state)[0].get("History") if policy.history else None
    return Memory(state, Watched(streaks, track), frozenset(record["clients"] if record else ()))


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
    """Name the kind of rule that ends the chain."""
    kind = type(policy.last_rule)
    for name, known in RULES.items():
        if type(last_of(known)) is kind:
            return name
    return _OWN + kind.__name__


def _stored_state(content: Json, owner: str) -> tuple[Any, str]:
    """Return the state as a chain keeps it today, and the kind of rule that it was kept for."""
    if "state" not in content:
        # Versions 1 and 2 have a field for each, and count each client's rounds, not each pair's.
        record = content["history"]
        record["presence"] = np.sqrt(np.outer(record["presence"], record["presence"]))
        if owner == "centered_clipping":
            return content["previous"], owner
        return joined_state({"History": record}, None), "filter"
    state = described_state(content["state"])
    stored_owner = content["state_of"]
    # Up to version 5, the record took the place of the solver's state, and the doubt stood apart.
    guidance = described_state(content.get("guidance"))
    doubt = {} if guidance is None else {"FollowReference": guidance["doubt"]}
    if stored_owner == "history":
        return joined_state(doubt | {"History": state}, None), "filter"
    return joined_state(doubt, state) if doubt else state, stored_owner
