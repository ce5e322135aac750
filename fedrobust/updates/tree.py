"""Taking nested containers apart into arrays, and putting them together again."""

import reprlib
import sys
from collections import OrderedDict, UserList, deque
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from enum import Enum
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fedrobust.geometry import Array
from fedrobust.updates.foreign import (
    Labels,
    Sparse,
    as_labelled,
    as_sparse,
    labelled_values,
    labels_of,
    sparse_format,
)
from fedrobust.updates.literals import MOST_DEPTH, Literals, Repeated
from fedrobust.updates.tensors import as_array, as_tensor, is_number, is_tensor

MOST_PARTS = 100_000
_LONGEST_SETTING = 10_000
_MOST_ENTRIES = 32  # of one module in a state dict's metadata

Path: TypeAlias = tuple[Hashable, ...]
Versions: TypeAlias = tuple[tuple[str, tuple[tuple[Any, Any], ...]], ...]


class BadUpdate(Exception):
    """Why a client's update is rejected. It never reaches the caller as an exception."""


class NotFinite(BadUpdate):
    """The update holds NaN or infinity, and has no other fault that is known."""


class Position(NamedTuple):
    """A place in a list or tuple, as distinct from a dict's integer key."""

    place: int


class Skeleton(NamedTuple):
    """An update without its numbers.

    A leaf has no `keys`, and only a tensor has a `device`. `detail` is a sparse leaf's format, a
    pandas leaf's labels, a constant's value, or a state dict's `_metadata`.
    """

    kind: type
    keys: tuple[Hashable, ...] | None = None
    children: tuple["Skeleton", ...] = ()
    device: str | None = None
    detail: Any = None

    def fill(self, leaf_at: Callable[[Path], Array], path: Path = ()) -> Any:
        if self.keys is None:
            return self.detail if self.kind is Constant else self._leaf(leaf_at(path))
        parts = {
            key: child.fill(leaf_at, (*path, key))
            for key, child in zip(self.keys, self.children, strict=True)
        }
        if hasattr(self.kind, "_fields"):
            return self.kind(*parts.values())
        if is_dataclass(self.kind):
            instance = object.__new__(self.kind)  # Its `__post_init__` has run on these already.
            for name, part in parts.items():
                object.__setattr__(instance, str(name), part)
            return instance
        build: Any = self.kind
        if not issubclass(self.kind, Mapping):
            return build(list(parts.values()))
        mapping = build(parts)
        if self.detail is not None:
            metadata = OrderedDict((module, dict(entries)) for module, entries in self.detail)
            mapping._metadata = metadata
        return mapping

    def details(self, kind: type, path: Path = ()) -> dict[Path, Any]:
        """Return the `detail` of every leaf of that kind."""
        found = {path: self.detail} if self.kind is kind else {}
        for key, child in zip(self.keys or (), self.children, strict=True):
            if child is not _PLAIN_ARRAY:
                found |= child.details(kind, (*path, key))
        return found

    def _leaf(self, array: Array) -> Any:
        if self.kind is Sparse:
            return as_sparse(array, self.detail, self.device)
        if self.kind is Labelled:
            return as_labelled(array, self.detail)
        if self.kind is np.ndarray:
            return as_tensor(array, self.device) if self.device else array
        return array[()] if self.kind is np.generic else array.item()


class Constant:
    """The kind of a leaf that holds no numbers, such as None or a string."""


class Labelled:
    """The kind of a pandas leaf."""


_PLAIN_ARRAY = Skeleton(np.ndarray)


class Tree(NamedTuple):
    skeleton: Skeleton
    leaves: dict[Path, Any]  # arrays, or a `Sparse` or `Repeated` that makes one
    constants: dict[Path, Any]
    labels: dict[Path, Labels]


def take_apart(update: object) -> Tree:
    """Return an update's structure and its arrays, without copying them."""
    walk = _Walk(joins_numbers=True)
    skeleton = walk.visit(update, ())
    # Beside settings, a list of numbers is a setting too, as an optimiser's `betas` is.
    if walk.constants and walk.has_joined:
        walk = _Walk(joins_numbers=False)
        skeleton = walk.visit(update, ())
    return Tree(skeleton, walk.leaves, walk.constants, walk.labels)


@dataclass
class _Walk:
    joins_numbers: bool  # whether a list of Python numbers is one array
    has_joined: bool = False
    parts: int = 0
    literals: Literals = field(default_factory=Literals)
    leaves: dict[Path, Any] = field(default_factory=dict)
    constants: dict[Path, Any] = field(default_factory=dict)
    labels: dict[Path, Labels] = field(default_factory=dict)

    def visit(self, node: Any, path: Path) -> Skeleton:
        self.parts += 1
        if len(path) > MOST_DEPTH or self.parts > MOST_PARTS:
            raise BadUpdate(f"more than {MOST_DEPTH} levels of nesting or {MOST_PARTS:,} parts")
        if type(node) is np.ndarray and node.dtype.kind in "biuf":  # Most nodes are, so ask first.
            self.leaves[path] = node
            return _PLAIN_ARRAY
        may_join = isinstance(node, list | tuple) and (
            self.joins_numbers or len(node) > _LONGEST_SETTING
        )
        numbers: Array | Repeated | None = self.literals.read(node) if may_join else None
        if numbers is not None:
            self.has_joined = True
            self.leaves[path] = numbers
            return _PLAIN_ARRAY
        container = _opened(node)
        if container is None:
            return self._leaf(node, path)
        kind, items = container
        children = (self.visit(child, (*path, key)) for key, child in items.items())
        versions = _versions(node) if issubclass(kind, OrderedDict) else None
        return Skeleton(kind, tuple(items), tuple(children), detail=versions)

    def _leaf(self, node: Any, path: Path) -> Skeleton:
        if path and _is_constant(node):
            self.constants[path] = node
            return Skeleton(Constant, detail=node)
        device = str(node.device) if is_tensor(node) else None
        format = sparse_format(node)
        if format:
            self.leaves[path] = _as_array(node, path, Sparse)
            return Skeleton(Sparse, device=device, detail=format)
        labels = labels_of(node)
        if labels:
            self.leaves[path] = _as_array(node, path, labelled_values)
            self.labels[path] = labels
            return Skeleton(Labelled, detail=labels)
        if not (isinstance(node, int | float | complex) or hasattr(node, "__array__")):
            raise BadUpdate(f"{describe(path)} is not numeric: got {type(node).__name__}")
        self.leaves[path] = _as_array(node, path, as_array)
        if isinstance(node, np.generic | int | float | complex):
            return Skeleton(np.generic if isinstance(node, np.generic) else float)
        return Skeleton(np.ndarray, device=device)


def _is_constant(node: object) -> bool:
    torch = sys.modules.get("torch")
    is_torchs = torch is not None and isinstance(node, torch.dtype | torch.device)
    return is_torchs or node is None or isinstance(node, str | bytes | Enum | np.dtype)


def _opened(node: Any) -> tuple[type, Mapping[Any, object]] | None:
    """Return the type to rebuild a container as, and its parts; or None for a leaf."""
    kind: type = type(node)
    if is_dataclass(kind):
        return kind, {each.name: getattr(node, each.name, None) for each in fields(kind)}
    if isinstance(node, Mapping):
        plain: type = OrderedDict if isinstance(node, OrderedDict) else dict
        return kind if kind is plain or _is_rebuilt(kind) else plain, node
    if isinstance(node, list | tuple | deque | UserList):
        if not (hasattr(node, "_fields") or kind in (deque, UserList)):
            kind = tuple if isinstance(node, tuple) else list
        return kind, {Position(i): child for i, child in enumerate(node)}
    return None


@lru_cache(maxsize=64)
def _is_rebuilt(kind: type) -> bool:
    """Whether a mapping's constructor takes a dict. A `defaultdict`'s, for one, does not."""
    try:
        return list(kind({"key": np.zeros(1)})) == ["key"]
    except Exception:  # A constructor may raise anything.
        return False


def _versions(state_dict: Any) -> Versions | None:
    """Return the `_metadata` that PyTorch puts on a state dict, in a form that can be compared."""
    metadata = getattr(state_dict, "_metadata", None)
    if not isinstance(metadata, Mapping) or len(metadata) > MOST_PARTS:
        return None
    modules = []
    for module, entries in metadata.items():
        if not (isinstance(module, str) and isinstance(entries, Mapping)):
            return None
        first = islice(entries.items(), _MOST_ENTRIES)
        plain = [(key, value) for key, value in first if _is_plain(key) and _is_plain(value)]
        modules.append((module, tuple(plain)))
    return tuple(modules)


def _is_plain(value: object) -> bool:
    return isinstance(value, str | int | float | None)


def describe(path: Path) -> str:
    """Return a path as a user would index it, such as `update['conv'][0]`."""
    keys = (key.place if isinstance(key, Position) else key for key in path)
    try:
        return "update" + "".join(f"[{_short.repr(key)}]" for key in keys)
    except ValueError:  # Python refuses to print an integer of many thousand digits.
        return "update[...]"


_short = reprlib.Repr()
_short.maxstring = 120


def _as_array(node: object, path: Path, read: Callable[[Any], Any]) -> Any:
    try:
        array = read(node)
    except Exception as error:  # A client's own `__array__` may raise anything.
        raise BadUpdate(f"{describe(path)} cannot be read as an array: {error}") from None
    if not is_number(array.dtype):
        raise BadUpdate(f"{describe(path)} is not numeric: got dtype {array.dtype}")
    if isinstance(node, np.ma.MaskedArray) and node.mask.any():
        raise BadUpdate(f"{describe(path)} has masked values")
    return array
