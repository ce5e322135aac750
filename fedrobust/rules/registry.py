"""Rules and solvers by name."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, TypeVar

from fedrobust.rules.rule import Mean, Rule, Spectral
from fedrobust.solvers import SOLVERS, Solver

Entry = TypeVar("Entry")

RULES: dict[str, Rule] = {
    **{name: Spectral(solver) for name, solver in SOLVERS.items()},
    "mean": Mean(),
}


def find_rule(rule: Any) -> Rule:
    if isinstance(rule, str):
        return look_up("rule", rule, RULES)
    return rule if isinstance(rule, Rule) else Spectral(find_solver(rule, "rule"))


def find_solver(solver: Any, argument: str = "solver") -> Solver:
    if isinstance(solver, str):
        return look_up(argument, solver, SOLVERS)
    if isinstance(solver, type) or not callable(solver):
        raise TypeError(
            f"{argument} must be a name, or a function or instance that is called as "
            f"solver(cloud, eps, bound, rng); got {solver!r}"
        )
    found: Solver = solver
    return found


def look_up(kind: str, name: str, entries: Mapping[str, Entry]) -> Entry:
    if name not in entries:
        hint = "".join(
            f" Did you mean {near!r}?" for near in get_close_matches(name.lower(), entries, 1)
        )
        raise ValueError(f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(entries)}")
    return entries[name]
