"""PEFT's LoRA pairs within an update, whose rank may differ from client to client."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fedrobust.geometry import Array
from fedrobust.geometry.low_rank import firmness, refactored
from fedrobust.updates.leaves import not_finite
from fedrobust.updates.tensors import is_real
from fedrobust.updates.tree import BadUpdate, NotFinite, Path, describe

_A = re.compile(r"(lora_(?:embedding_)?)A(?![a-zA-Z])")


class Pair(NamedTuple):
    """The keys of A (rank x inputs) and B (outputs x rank), and the rank of the result."""

    a: Path
    b: Path
    rank: int


def find_pairs(leaves: Mapping[Path, Any]) -> list[Pair]:
    """Return the pairs among the leaves, with the rank that they have there."""
    pairs = []
    for a, leaf in leaves.items():
        b = tuple(_A.sub(r"\1B", key) if isinstance(key, str) else key for key in a)
        if b != a and len(leaf.shape) >= 2:
            shape: Any = leaves[b].shape if b in leaves else ()
            if shape[1:2] != leaf.shape[:1] or not shape[1] or set(shape[2:]) - {1}:
                raise BadUpdate(f"{describe(a)} needs a {describe(b)} of the same rank, above 0")
            pairs.append(Pair(a, b, shape[1]))
    return pairs


def with_rank(pair: Pair, leaves: Mapping[Path, Any], rank: int) -> dict[Path, tuple[int, ...]]:
    """Return the shapes that the pair would have at that rank."""
    a = leaves[pair.a].shape
    b = leaves[pair.b].shape
    return {pair.a: (rank, *a[1:]), pair.b: (*b[:1], rank, *b[2:])}


def padded(
    pair: Pair, sent: Mapping[Path, Any], expected: Mapping[Path, Any], dtype: np.dtype[Any]
) -> dict[Path, Array]:
    """Return well-conditioned factors of the same product, filled up to the `expected` shapes.

    Huge factors that cancel would otherwise look different in the Gram matrix and in the mean.
    Sound ones stay as they came, so that the result can be factored like them.
    """
    room = expected[pair.a].shape[0]
    rank = (*sent[pair.a].shape, 0)[0]
    if not 0 < rank <= room:
        raise BadUpdate(f"{describe(pair.a)} has rank {rank}, but 1 to {room} are accepted")
    for path, shape in with_rank(pair, expected, rank).items():
        if sent[path].shape != shape:
            raise BadUpdate(f"{describe(path)} has shape {sent[path].shape}, expected {shape}")
        if not is_real(sent[path].dtype):
            raise BadUpdate(f"{describe(path)} is not numeric and real")
        if not np.isfinite(np.asarray(sent[path])).all():
            raise NotFinite(not_finite(path))
    left = np.asarray(sent[pair.b]).reshape(-1, rank).astype(float)
    right = np.asarray(sent[pair.a]).reshape(rank, -1).astype(float)
    if not (firmness(right) or firmness(left.T)):
        left, right, _ = refactored(left, right, rank)
    missing = room - len(right)
    with np.errstate(over="ignore"):
        return {
            pair.a: np.pad(right, ((0, missing), (0, 0))).astype(dtype),
            pair.b: np.pad(left, ((0, 0), (0, missing))).astype(dtype),
        }
