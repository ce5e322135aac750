"""A layout as plain JSON values, for checkpoints."""

from collections import OrderedDict, namedtuple
from collections.abc import Hashable
from typing import Any

import numpy as np

from fedrobust.updates.layout import Layout, Leaf
from fedrobust.updates.tensors import dtype_named
from fedrobust.updates.tree import Path, Position, Skeleton

_KINDS: dict[str, type] = {
    "array": np.ndarray,
    "scalar": np.generic,
    "float": float,
    "list": list,
    "tuple": tuple,
    "dict": dict,
    "ordered dict": OrderedDict,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}


def describe_layout(layout: Layout) -> Any:
    def visit(node: Skeleton, path: Path) -> Any:
        kind = _NAMES.get(node.kind) or [node.kind.__name__, getattr(node.kind, "_fields", ())]
        if node.keys is None:
            leaf = layout.leaves[path]
            return {
                "kind": kind,
                "shape": leaf.shape,
                "dtype": leaf.dtype.name,
                "device": node.device,
            }
        parts = [visit(part, (*path, k)) for k, part in zip(node.keys, node.children, strict=True)]
        keys = [_plain(key) for key in node.keys] if issubclass(node.kind, dict) else None
        return {"kind": kind, "keys": keys, "parts": parts}

    return visit(layout.skeleton, ())


def described_layout(description: Any) -> Layout:
    leaves = {}

    def visit(node: Any, path: Path) -> Skeleton:
        name = node["kind"]
        kind = _KINDS[name] if isinstance(name, str) else namedtuple(*name)
        if "parts" not in node:
            leaves[path] = Leaf(tuple(node["shape"]), dtype_named(node["dtype"]))
            return Skeleton(kind, device=node["device"])
        parts = node["parts"]
        keys = _hashable(node["keys"]) if node["keys"] else tuple(map(Position, range(len(parts))))
        children = (visit(part, (*path, key)) for key, part in zip(keys, parts, strict=True))
        return Skeleton(kind, keys, tuple(children))

    return Layout(visit(description, ()), leaves)


def _plain(key: Hashable) -> Any:
    if isinstance(key, tuple):
        return [_plain(part) for part in key]
    if not isinstance(key, str | int | float | np.integer | None):
        raise TypeError(f"cannot save the key {key!r}; use strings, numbers or tuples of them")
    return key


def _hashable(key: Any) -> Any:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key
