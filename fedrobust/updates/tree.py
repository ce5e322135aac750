"""Taking nested lists, tuples and dicts apart into arrays, and putting them together again."""

import itertools
import reprlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fedrobust.geometry import Array
from fedrobust.updates.tensors import as_array, as_tensor, is_real, is_tensor

MOST_DEPTH = 32
MOST_PARTS = 100_000

Path: TypeAlias = tuple[Hashable, ...]


class BadUpdate(Exception):
    """Why a client's update is rejected. It never reaches the caller as an exception."""


class Position(NamedTuple):
    """A place in a list or tuple, as distinct from a dict's integer key."""

    place: int


class Skeleton(NamedTuple):
    """An update without its numbers. A leaf has no `keys`, and only a tensor has a `device`."""

    kind: type
    keys: tuple[Hashable, ...] | None = None
    children: tuple["Skeleton", ...] = ()
    device: str | None = None

    def fill(self, leaf_at: Callable[[Path], Array], path: Path = ()) -> Any:
        if self.keys is None:
            leaf = leaf_at(path)
            if self.kind is np.ndarray:
                return as_tensor(leaf, self.device) if self.device else leaf
            return leaf[()] if self.kind is np.generic else leaf.item()
        parts = {
            key: child.fill(leaf_at, (*path, key))
            for key, child in zip(self.keys, self.children, strict=True)
        }
        if hasattr(self.kind, "_fields"):
            return self.kind(*parts.values())
        return self.kind(parts if issubclass(self.kind, dict) else parts.values())


_PLAIN_ARRAY = Skeleton(np.ndarray)


class Tree(NamedTuple):
    skeleton: Skeleton
    leaves: dict[Path, Array]


def take_apart(update: object) -> Tree:
    """Return an update's structure and its arrays, without copying them."""
    leaves: dict[Path, Array] = {}
    return Tree(_skeleton(update, (), leaves, itertools.count(1)), leaves)


def _skeleton(node: Any, path: Path, leaves: dict[Path, Array], parts: Iterator[int]) -> Skeleton:
    if len(path) > MOST_DEPTH or next(parts) > MOST_PARTS:
        raise BadUpdate(f"more than {MOST_DEPTH} levels of nesting or {MOST_PARTS:,} parts")
    if type(node) is np.ndarray and node.dtype.kind in "biuf":  # Most nodes are, so ask first.
        leaves[path] = node
        return _PLAIN_ARRAY
    if isinstance(node, list | tuple) and (numbers := as_literal(node)) is not None:
        node = numbers
    if isinstance(node, list | tuple):
        kind: type = list if isinstance(node, list) else tuple
        kind = type(node) if hasattr(node, "_fields") else kind
        items: Mapping[Any, object] = {Position(i): child for i, child in enumerate(node)}
    elif isinstance(node, Mapping):
        kind, items = (OrderedDict if isinstance(node, OrderedDict) else dict), node
    else:
        leaves[path] = _as_array(node, path)
        if isinstance(node, np.generic | int | float):
            return Skeleton(np.generic if isinstance(node, np.generic) else float)
        return Skeleton(np.ndarray, device=str(node.device) if is_tensor(node) else None)
    children = (_skeleton(child, (*path, key), leaves, parts) for key, child in items.items())
    return Skeleton(kind, tuple(items), tuple(children))


def as_literal(node: Sequence[object]) -> Array | None:
    """Return a rectangular list of Python numbers as one float array, or else None."""
    first: object = node
    for _ in range(MOST_DEPTH):
        if not (isinstance(first, list | tuple) and first):
            break
        first = first[0]
    if not isinstance(first, int | float):
        return None
    try:
        numbers = np.array(node)
    except (TypeError, ValueError, RuntimeError):
        return None
    return numbers.astype(float) if numbers.dtype.kind in "biuf" else None


def describe(path: Path) -> str:
    """Return a path as a user would index it, such as `update['conv'][0]`."""
    keys = (key.place if isinstance(key, Position) else key for key in path)
    try:
        return "update" + "".join(f"[{_short.repr(key)}]" for key in keys)
    except ValueError:  # Python refuses to print an integer of many thousand digits.
        return "update[...]"


_short = reprlib.Repr()
_short.maxstring = 120


def _as_array(node: object, path: Path) -> Array:
    if not (isinstance(node, int | float) or hasattr(node, "__array__")):
        raise BadUpdate(f"{describe(path)} is not numeric: got {type(node).__name__}")
    try:
        array = as_array(node)
    except Exception as error:  # A client's own `__array__` may raise anything.
        raise BadUpdate(f"{describe(path)} cannot be read as an array: {error}") from None
    if not is_real(array.dtype):
        raise BadUpdate(f"{describe(path)} is not numeric and real: got dtype {array.dtype}")
    if isinstance(node, np.ma.MaskedArray) and node.mask.any():
        raise BadUpdate(f"{describe(path)} has masked values")
    return array
