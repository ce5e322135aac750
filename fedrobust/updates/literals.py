"""Nested lists of Python numbers as arrays, at a cost that follows the lists' own size."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fedrobust.geometry import Array

MOST_DEPTH = 32
_ALWAYS_EXPANDED = 16  # values
_MOST_REPEATS = 10_000_000  # lists that are met again in one update


class Repeated:
    """Lists that share their parts. They become an array only after their shape is checked."""

    dtype = np.dtype(float)

    def __init__(self, lists: Sequence[Any], shape: tuple[int, ...]) -> None:
        self._lists = lists
        self.shape = shape

    def __array__(self, *_: Any, **__: Any) -> Array:
        numbers = as_numbers(self._lists)
        if numbers is None:
            raise ValueError("its lists hold more than numbers")
        return numbers


class Literals:
    """Reads the lists of one update, and remembers which it has met."""

    def __init__(self) -> None:
        self._met: dict[int, Any] = {}  # Holding a list keeps its id from being used again.
        self._repeats = 0

    def read(self, node: Sequence[Any]) -> Array | Repeated | None:
        """Return a rectangular list of Python numbers as one leaf, or else None."""
        shape = _implied_shape(node)
        if shape is None:
            return None
        if math.prod(shape) <= _ALWAYS_EXPANDED:
            return as_numbers(node)
        rows = self._innermost(node, shape)
        if rows is None:
            return None
        fresh = [row for row in rows if id(row) not in self._met]
        if len(fresh) == math.prod(shape[:-1]):
            leaf: Array | Repeated | None = as_numbers(node)
        elif not fresh or as_numbers(fresh) is not None:
            leaf = Repeated(node, shape)
        else:
            leaf = None
        if leaf is not None:
            self._met.update((id(row), row) for row in fresh)
        self._repeats += len(rows) - len(fresh)
        return leaf

    def _innermost(self, node: Sequence[Any], shape: tuple[int, ...]) -> list[Any] | None:
        """Return the distinct lists of numbers, or None if the lists do not have that shape."""
        level = [node]
        for length in shape[1:]:
            level = list({id(part): part for parent in level for part in parent}.values())
            if self._repeats > _MOST_REPEATS or not all(_has_length(p, length) for p in level):
                return None
        return level


def as_numbers(node: Sequence[Any]) -> Array | None:
    """Return what NumPy makes of the lists, as floats, or None if that is not real numbers."""
    try:
        numbers = np.array(node)
    except (TypeError, ValueError, RuntimeError):
        return None
    return numbers.astype(float, copy=False) if numbers.dtype.kind in "biuf" else None


def _implied_shape(node: Any) -> tuple[int, ...] | None:
    """Return the shape that the first entries give, or None if they lead to no Python number."""
    shape: list[int] = []
    while isinstance(node, list | tuple) and node and len(shape) < MOST_DEPTH:
        shape.append(len(node))
        node = node[0]
    return tuple(shape) if isinstance(node, int | float) else None


def _has_length(part: Any, length: int) -> bool:
    if isinstance(part, list | tuple):
        return len(part) == length
    return hasattr(part, "__array__") and tuple(getattr(part, "shape", ()))[:1] == (length,)
