"""The checks of callers' arguments, and the kinds of error and warning, that every layer shares."""

import math
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, Self


class QuorumError(ValueError):
    """Too few updates are usable to give an aggregate. An aggregator's round stays open.

    Examples:
        >>> import fedrobust as fr
        >>> try:
        ...     fr.Aggregator(like=0.0, byzantine=1).close_round()
        ... except fr.QuorumError as error:
        ...     print(error)
        the round is empty; collect at least 3 of the clients' updates
    """


class CodedWarning(str):
    """A sentence, with a `code` for programs to read."""

    code: str

    def __new__(cls, code: str, sentence: str) -> Self:
        warning = super().__new__(cls, sentence)
        warning.code = code
        return warning

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


def check_whole(name: str, value: Any, *, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def check_real(
    name: str,
    value: Any,
    *,
    least: float = -math.inf,
    above: float = -math.inf,
    most: float = math.inf,
) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_number and above < value and least <= value <= most):
        limits = {"at least": least, "above": above, "at most": most}
        stated = " and ".join(f"{how} {at:g}" for how, at in limits.items() if math.isfinite(at))
        raise ValueError(f"{name} must be a finite number, {stated}; got {value!r}")


def unknown(kind: str, name: object, choices: Collection[str]) -> str:
    hint = nearest_hint(name, choices)
    return f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices) or 'none'}"


def nearest_hint(name: object, choices: Collection[str]) -> str:
    nearest = get_close_matches(str(name).lower(), choices, 1, 0.4)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
