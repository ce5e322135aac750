"""Where the nodes' models and the global one disagree, though nobody is hostile."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from fedrobust.updates import Layout
from fedrobust.updates.tensors import is_float
from fedrobust.updates.tree import Path, Tree

_CAUSES = {"module.": "DataParallel or DDP", "_orig_mod.": "torch.compile"}
_PREFIX = re.compile(r"(?<![^.])(?:module\.|_orig_mod\.)")
_LARGEST_COUNTER = 2.0**62


def prefix_cause(keys: Collection[Path], expected: Collection[Path]) -> str | None:
    """Say which wrapper has renamed the keys, if that is how they differ."""
    strangers = set(keys).difference(expected)
    missing = set(expected).difference(keys)
    if {_bare(path) for path in strangers}.isdisjoint(map(_bare, missing)):
        return None
    written = " ".join(str(key) for path in strangers | missing for key in path)
    prefix = "_orig_mod." if "_orig_mod." in written else "module."
    return (
        f"its keys differ from the global model's by the prefix {prefix!r}, which "
        f"{_CAUSES[prefix]} adds; use the state dict of the module inside on both sides"
    )


def counters_in(layout: Layout) -> set[Path]:
    return {path for path, leaf in layout.discrete.items() if leaf.dtype.kind in "iu"}


def with_counters(layout: Layout, trees: Sequence[Tree], known: set[Path]) -> Layout:
    """Undo what a server optimiser does to a counter such as BatchNorm's: it makes it a float.

    Judged as a weight, it would set the node with the most batches apart. A leaf is a counter if
    it is `known` to have been one, or if most nodes send it so. The trees' copies are rounded.
    """
    leaves = dict(layout.leaves)
    for path, leaf in layout.leaves.items():
        if not is_float(leaf.dtype) and path not in known:
            continue
        holders = [tree for tree in trees if isinstance(tree.leaves.get(path), np.ndarray)]
        dtypes = [tree.leaves[path].dtype for tree in holders]
        votes = sum(dtype.kind in "iu" and dtype.itemsize > 2 for dtype in dtypes)
        if path not in known and 2 * votes <= len(trees):
            continue
        if is_float(leaf.dtype):
            leaves[path] = leaf._replace(dtype=np.dtype(np.int64))
        for tree in holders:
            array = tree.leaves[path]
            if array.dtype.kind == "f" and (np.abs(array) < _LARGEST_COUNTER).all():
                tree.leaves[path] = np.asarray(np.rint(array), np.int64)
    return layout if leaves == layout.leaves else replace(layout, leaves=leaves)


def _bare(path: Path) -> Path:
    return tuple(_PREFIX.sub("", key) if isinstance(key, str) else key for key in path)
