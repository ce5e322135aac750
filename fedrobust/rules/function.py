"""A rule from a plain function of the (n, d) matrix."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision, Rule

_ROWS = ("rows", "updates", "vectors", "gradients")


@dataclass(frozen=True)
class FromFunction(Rule):
    function: Callable[..., Any]
    takes_budget: bool = True

    @property
    def __name__(self) -> str:
        return getattr(self.function, "__name__", "the rule's function")

    def combine(self, round: Round, state: Any) -> Decision:
        rows = round._coordinates.rows.copied()
        answer = self.function(rows, round.byzantine) if self.takes_budget else self.function(rows)
        if answer is None:
            raise TypeError("the rule's function must return the aggregate, but returned None")
        return answer if isinstance(answer, Decision) else Decision(value=answer)


def from_function(function: Callable[..., Any]) -> Rule:
    """Make a rule of a plain function.

    Args:
        function: It is called as `function(rows, f)`, with the (n, d) updates and the budget, or
            with the rows alone if it takes nothing else. If it returns the aggregate's d values,
            every accepted client is reported with an equal weight. To report who counted, it
            returns a `Decision`.

    Returns:
        A rule, to pass as `rule=`.

    Raises:
        TypeError: If the function cannot be called in either way.

    Examples:
        >>> import numpy as np, fedrobust as fr
        >>> midrange = from_function(lambda rows, f: np.sort(rows, 0)[[f, -f - 1]].mean(0))
        >>> fr.aggregate([[1.0], [2.0], [4.0], [90.0]], byzantine=1, rule=midrange).value
        array([3.])
    """
    if isinstance(function, type) or not callable(function) or _fits_rule(function) is False:
        raise TypeError(
            f"expected a function that is called as function(rows, f), got {function!r}"
        )
    return FromFunction(function, takes_budget=_takes(function, 2) is not False)


def takes_rows(function: Callable[..., Any]) -> bool:
    """Whether it is called as `function(rows, f)`, and not with a solver's four arguments."""
    fits_rule = _fits_rule(function)
    fits_solver = _takes(function, 4)
    if fits_rule is False and fits_solver is False:
        raise TypeError(
            f"a rule is called as function(rows, f), and a solver as solver(cloud, eps, bound, "
            f"rng), but this takes {inspect.signature(function)}; give other parameters defaults"
        )
    if not fits_rule:
        return False
    if not fits_solver:
        return True
    names = list(inspect.signature(function).parameters)
    return names[1:2] in (["f"], ["byzantine"]) or names[0] in _ROWS


def _fits_rule(function: Callable[..., Any]) -> bool | None:
    return _takes(function, 2) or _takes(function, 1)


def _takes(function: Callable[..., Any], arguments: int) -> bool | None:
    try:
        inspect.signature(function).bind(*range(arguments))
    except TypeError:
        return False
    except ValueError:  # A compiled function may have no signature.
        return None
    return True
