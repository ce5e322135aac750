"""A layout as plain JSON values, for checkpoints."""

import sys
from collections import OrderedDict, UserList, deque, namedtuple
from collections.abc import Hashable, Mapping
from dataclasses import fields, is_dataclass, make_dataclass, replace
from enum import Enum
from types import MappingProxyType
from typing import Any, cast

import numpy as np

from fedrobust.updates.adapters import find_pairs
from fedrobust.updates.foreign import Sparse
from fedrobust.updates.layout import Layout, Leaf
from fedrobust.updates.tensors import dtype_named
from fedrobust.updates.tree import Constant, Labelled, Path, Position, Skeleton

_KINDS: dict[str, type] = {
    "array": np.ndarray,
    "scalar": np.generic,
    "float": float,
    "list": list,
    "tuple": tuple,
    "dict": dict,
    "ordered dict": OrderedDict,
    "read-only dict": MappingProxyType,
    "deque": deque,
    "user list": UserList,
    "constant": Constant,
    "sparse": Sparse,
    "pandas": Labelled,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}


def describe_layout(layout: Layout) -> Any:
    ranks = {pair.a: pair.rank for pair in layout.pairs}

    def visit(node: Skeleton, path: Path) -> Any:
        kind = _NAMES.get(node.kind) or _described_kind(node.kind)
        if node.kind is Constant:
            return {"kind": kind, "detail": _plain(node.detail)}
        if node.keys is None:
            leaf = layout.leaves[path]
            described = {
                "kind": kind,
                "shape": leaf.shape,
                "dtype": leaf.dtype.name,
                "device": node.device,
            }
            if node.detail:
                described["detail"] = _plain(node.detail)
            if path in layout.infinities:
                described["infinities"] = layout.infinities[path].tobytes().hex()
            if path in ranks:
                described["rank"] = ranks[path]
            if leaf.dtype.kind in "iu" and leaf.dtype.itemsize <= layout.widest_weights:
                described["is_weight"] = True
            return described
        parts = [visit(part, (*path, k)) for k, part in zip(node.keys, node.children, strict=True)]
        is_keyed = issubclass(node.kind, Mapping) or is_dataclass(node.kind)
        keys = [_plain(key) for key in node.keys] if is_keyed else None
        container = {"kind": kind, "keys": keys, "parts": parts}
        if node.detail is not None:
            container["detail"] = _plain(node.detail)
        return container

    return visit(layout.skeleton, ())


def described_layout(description: Any) -> Layout:
    leaves = {}
    infinities = {}
    ranks = {}
    counters = []

    def visit(node: Any, path: Path) -> Skeleton:
        kind = _revived_kind(node)
        detail = _hashable(node.get("detail"))
        if kind is Constant:
            return Skeleton(kind, detail=detail)
        if "parts" not in node:
            leaf = leaves[path] = Leaf(tuple(node["shape"]), dtype_named(node["dtype"]))
            if "rank" in node:
                ranks[path] = int(node["rank"])
            if "infinities" in node:
                signs = np.frombuffer(bytes.fromhex(node["infinities"]), "i1")
                infinities[path] = signs.reshape(leaf.shape)
            if leaf.dtype.kind in "iu" and "is_weight" not in node:
                counters.append(leaf.dtype.itemsize)
            return Skeleton(kind, device=node["device"], detail=detail)
        parts = node["parts"]
        keys = _hashable(node["keys"]) if node["keys"] else tuple(map(Position, range(len(parts))))
        children = (visit(part, (*path, key)) for key, part in zip(keys, parts, strict=True))
        return Skeleton(kind, keys, tuple(children), detail=detail)

    layout = Layout(visit(description, ()), leaves, infinities)
    if ranks:
        layout = replace(
            layout, pairs=tuple(p._replace(rank=ranks[p.a]) for p in find_pairs(leaves))
        )
    # Checkpoints before version 3 keep every integer leaf out of their rows.
    is_older = any(size <= layout.widest_weights for size in counters)
    return replace(layout, widest_weights=0) if is_older else layout


def _described_kind(kind: type) -> Any:
    if hasattr(kind, "_fields"):
        return [kind.__name__, kind._fields]
    return {"module": kind.__module__, "name": kind.__name__, "is_dataclass": is_dataclass(kind)}


def _revived_kind(node: Any) -> type:
    """A file must not make us import. A class that is not loaded gets a plain stand-in."""
    name = node["kind"]
    if not isinstance(name, dict):
        return _KINDS[name] if isinstance(name, str) else namedtuple(*name)
    found = getattr(sys.modules.get(name["module"]), "__dict__", {}).get(name["name"])
    if name["is_dataclass"]:
        is_same = is_dataclass(found) and [each.name for each in fields(found)] == node["keys"]
        return cast(type, found) if is_same else make_dataclass(name["name"], node["keys"])
    return found if isinstance(found, type) and issubclass(found, Mapping) else dict


def _plain(key: Hashable) -> Any:
    if isinstance(key, tuple):
        return [_plain(part) for part in key]
    if isinstance(key, bytes):
        return {"bytes": key.hex()}
    if isinstance(key, Enum) or not isinstance(key, str | int | float | np.integer | None):
        raise TypeError(f"cannot save {key!r}; use strings, numbers, None or tuples of them")
    return key


def _hashable(key: Any) -> Any:
    if isinstance(key, dict):
        return bytes.fromhex(key["bytes"])
    return tuple(map(_hashable, key)) if isinstance(key, list) else key
