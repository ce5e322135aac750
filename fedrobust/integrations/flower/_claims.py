"""What nodes claim beside their arrays, made safe for a strategy to compute with.

A strategy may weigh by any metric, or divide by it. Of f + 1 values one is honest, so those vouch
for a range. A number far outside of it gives way to a stand-in.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from statistics import median_low
from typing import Any, TypeAlias

import numpy as np

Claims: TypeAlias = dict[tuple[Any, ...], Any]  # by where each lies in a reply, and then its key

LEEWAY = 10  # how many times larger or smaller than a vouched-for number another may be


def _as_sent(operation: Callable[..., Any]) -> Any:
    def method(self: "StandIn", *others: Any) -> Any:
        return operation(self.sent, *(getattr(other, "sent", other) for other in others))

    return method


class StandIn:
    """A number that is harmless in arithmetic, but compares and prints as the one that was `sent`.

    So a strategy still filters, looks up and logs by what the node said.
    """

    sent: Any
    harmless: Any
    __eq__ = _as_sent(operator.eq)
    __ne__ = _as_sent(operator.ne)
    __lt__ = _as_sent(operator.lt)
    __le__ = _as_sent(operator.le)
    __gt__ = _as_sent(operator.gt)
    __ge__ = _as_sent(operator.ge)
    __bool__ = _as_sent(bool)
    __hash__ = _as_sent(hash)
    __repr__ = _as_sent(repr)
    __format__ = _as_sent(format)


class _WholeStandIn(StandIn, int):
    pass


class _RealStandIn(StandIn, float):
    pass


def stand_in(value: Any, sent: Any) -> Any:
    if not _is_number(sent):
        return value
    number = _WholeStandIn(value) if isinstance(value, int | np.integer) else _RealStandIn(value)
    number.sent = sent
    number.harmless = value
    return number


@dataclass(frozen=True)
class Range:
    """The values that honest nodes vouch for: numbers, or lists or arrays of them.

    Attributes:
        least, most: The (f + 1)-th smallest and the (f + 1)-th largest number.
        reach: The (f + 1)-th largest size, or 1 if that is 0, as it is for a flag.
    """

    least: float
    most: float
    reach: float

    @classmethod
    def of(cls, values: Iterable[Any], attackers: int) -> "Range":
        """Take one value from each node."""
        extents = [extent for extent in map(_extent, values) if extent]
        if len(extents) <= attackers:
            return cls(0, 0, 1)
        rank = min(attackers, (len(extents) - 1) // 2)
        least = sorted(low for low, _ in extents)[rank]
        most = sorted(high for _, high in extents)[-1 - rank]
        reach = sorted(max(-low, high) for low, high in extents)[-1 - attackers]
        return cls(min(least, reach), min(most, reach), reach or 1)

    def admits(self, value: Any) -> bool:
        extent = _extent(value)
        if extent is None or max(-extent[0], extent[1]) > LEEWAY * self.reach:
            return False
        low, high = extent
        if np.size(value) > 1:  # Some entries of a list may well be 0.
            return low >= 0 or self.least < 0
        is_too_low = self.least >= 0 and low < self.least / LEEWAY
        is_too_high = self.most < 0 and high > self.most / LEEWAY
        return not (is_too_low or is_too_high)


class Field:
    """What the nodes report under one key.

    Attributes:
        is_required: Whether all but f of them report it, in one form.
    """

    def __init__(self, values: list[Any], nodes: int, attackers: int, *, is_count: bool) -> None:
        self._attackers = attackers
        self._is_count = is_count
        self._form, holders = Counter(map(_form, values)).most_common(1)[0]
        self._is_rare = len(values) <= attackers
        self.is_required = holders >= max(nodes - attackers, attackers + 1)
        self._range = Range.of(values, attackers)
        admitted = [value for value in values if _is_numeric(value) and self._range.admits(value)]
        self._peers = [value for value in admitted if _form(value) == self._form]
        whole = [own for own in values if isinstance(own, int)]
        self._is_whole = len(whole) >= nodes - attackers
        self._is_numbering = len(set(whole)) >= nodes - attackers and not is_count

    def is_unusual(self, value: Any) -> bool:
        """Whether code that was written for most nodes may trip over it. None is a missing one."""
        if value is None:
            return self.is_required
        if self._is_rare or self._is_far(value):
            return True
        is_fraction = self._is_whole and type(value) is float
        return self.is_required and (_form(value) != self._form or is_fraction)

    def shown(self, value: Any, *, is_bounded: bool) -> Any:
        """Return the value, or one to compute with in its place. None leaves the key out."""
        if self.is_required and self._peers and (value is None or _form(value) != self._form):
            return self._typical()
        if value is None or not is_bounded or not _is_numeric(value):
            return value
        if self._is_count and _is_number(value) and value > self._range.reach and self._peers:
            return stand_in(self._nearest(value), value)
        if not self._is_far(value) or self._is_first_index(value):
            return value
        if self._is_rare or not self._peers:
            return None
        is_finite_number = _is_number(value) and _extent(value)
        return stand_in(self._nearest(value) if is_finite_number else self._typical(), value)

    def usual(self, value: Any) -> Any:
        """Return what to show in place of an unusual value, once that is too risky."""
        if self._is_rare:
            return None
        return stand_in(self._typical(), value) if self._peers else value

    def _is_far(self, value: Any) -> bool:
        if not _is_numeric(value) or isinstance(value, StandIn):
            return False
        if self._is_count and _is_number(value) and 0 < value <= self._range.reach:
            return False  # A small site is no danger.
        return not self._range.admits(value)

    def _is_first_index(self, value: Any) -> bool:
        """A whole 0 just below the others is where a numbering starts, such as of partitions."""
        is_zero = type(value) is int and value == 0
        return is_zero and self._is_numbering and 0 < self._range.least <= self._attackers

    def _nearest(self, value: Any) -> Any:
        numbers = [own for own in self._peers if _is_number(own)] or [self._range.reach]
        bounded = min(max(value, self._range.least), self._range.most)
        return min(numbers, key=lambda own: abs(own - bounded))

    def _typical(self) -> Any:
        typical = median_low(self._peers)
        return list(typical) if isinstance(typical, list) else typical


def fields_of(
    claims: list[Claims], attackers: int, is_count: Callable[[tuple[Any, ...]], bool]
) -> Mapping[tuple[Any, ...], Field]:
    """Take each node's claims. The commonest keys come first."""
    holders = Counter(key for own in claims for key in own)
    fields = {}
    for key, _ in holders.most_common():
        values = [own[key] for own in claims if key in own]
        fields[key] = Field(values, len(claims), attackers, is_count=is_count(key))
    return fields


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_numeric(value: object) -> bool:
    if isinstance(value, list):
        return bool(value) and all(map(_is_number, value))
    return _is_number(value)


def _form(value: Any) -> Any:
    if _is_number(value):
        return Real
    return (len(value), _is_numeric(value)) if isinstance(value, list) else type(value)


def _extent(value: Any) -> tuple[float, float] | None:
    """Return the least and the greatest of some finite numbers, or None for anything else."""
    if not (_is_numeric(value) or (isinstance(value, np.ndarray) and value.size)):
        return None
    try:
        numbers = np.asarray(value, float)
    except OverflowError:
        return None
    low = float(numbers.min())
    high = float(numbers.max())
    return (low, high) if math.isfinite(low) and math.isfinite(high) else None
