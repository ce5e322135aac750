"""Telling from a strategy's code whether it leaves the averaging to Flower.

That must be known before it runs, since it decides what the strategy may be shown. A wrong "yes"
is caught in the round itself, and a wrong "no" is safe.
"""

import ast
import inspect
import textwrap
from collections.abc import Iterator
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
        if not {method, "super"} <= names or _discards_model(vars(base)[method], method):
            return False
    return True


def _discards_model(function: FunctionType, method: str) -> bool:
    """Whether it calls `super()` only for the metrics, and so makes the model some other way."""
    try:
        definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    except (OSError, SyntaxError, TypeError):
        return False
    parents = {child: node for node in ast.walk(definition) for child in ast.iter_child_nodes(node)}
    calls = [
        node
        for node in parents
        if isinstance(node, ast.Call) and getattr(node.func, "attr", None) == method
    ]
    for call in calls:
        match parents[call]:
            case ast.Subscript(slice=ast.Constant(value=1)):
                continue
            case ast.Assign(targets=[ast.Tuple(elts=[ast.Name(id=model), _])]) as assignment:
                if not _is_read(model, assignment, definition, parents):
                    continue
        return False
    return bool(calls)


def _is_read(
    name: str, assignment: ast.stmt, definition: ast.stmt, parents: dict[ast.AST, ast.AST]
) -> bool:
    """Whether the value is used, beyond a test for None, before the name gets another."""
    if name == "_":
        return False
    for statement in _main_path(getattr(definition, "body", []), name):
        if (statement.end_lineno or 0) < assignment.lineno:
            continue
        uses = [own for own in ast.walk(statement) if isinstance(own, ast.Name) and own.id == name]
        for use in uses:
            parent = parents[use]
            is_tested = isinstance(parent, ast.Compare | ast.If | ast.UnaryOp)
            is_changed = isinstance(parent, ast.AugAssign)
            if is_changed or (isinstance(use.ctx, ast.Load) and not is_tested):
                return True
        if uses and statement is not assignment and isinstance(statement, ast.Assign):
            return False
    return False


def _main_path(statements: list[ast.stmt], name: str) -> Iterator[ast.stmt]:
    """Yield the statements that run whenever the name holds a model."""
    guards = name, f"{name} is not None"
    for statement in statements:
        if isinstance(statement, ast.If) and ast.unparse(statement.test) in guards:
            yield from _main_path(statement.body, name)
        else:
            yield statement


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
