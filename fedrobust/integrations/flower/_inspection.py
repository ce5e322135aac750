"""Telling from a strategy's code whether it leaves the averaging to Flower.

That must be known before it runs, since it decides what the strategy may be shown. A wrong "yes"
is caught in the round itself, and a wrong "no" is safe.
"""

import inspect
from functools import cache
from types import CodeType, FunctionType


def is_flowers(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "flwr"


@cache
def overrides(kind: type, method: str) -> tuple[type, ...]:
    """Return the user's classes that define the method, as far as they come before ours."""
    found = []
    for base in kind.__mro__:
        if is_flowers(base) or base.__module__.startswith("fedrobust."):
            break
        if method in vars(base):
            found.append(base)
    return tuple(found)


@cache
def delegates(kind: type, method: str) -> bool:
    """Whether the method reaches `super()`, a strategy that it wraps, or `robust_average`."""
    for base in overrides(kind, method):
        names = _names_used(vars(base)[method], kind)
        if "robust_average" in names or {method, "strategy"} <= names:
            return True
        if not {method, "super"} <= names:
            return False
    return True


def _names_used(start: object, kind: type) -> set[str]:
    """Return the names in a function's code, and in the user's helpers that it names."""
    names: set[str] = set()
    waiting = [start]
    seen = set()
    while waiting:
        function = waiting.pop()
        if not isinstance(function, FunctionType) or function in seen:
            continue
        seen.add(function)
        own = _names_in(function.__code__)
        names |= own
        waiting.append(inspect.unwrap(function))
        for name in own:
            helpers = inspect.getattr_static(kind, name, None), function.__globals__.get(name)
            is_hook = name.startswith(("aggregate_fit", "aggregate_train", "aggregate_evaluate"))
            for helper in () if is_hook else helpers:
                if getattr(helper, "__name__", "") == "robust_average":  # under any other name
                    names.add("robust_average")
                elif getattr(helper, "__module__", None) == function.__module__:
                    waiting.append(helper)
    return names


def _names_in(code: CodeType) -> set[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*map(_names_in, inner))
