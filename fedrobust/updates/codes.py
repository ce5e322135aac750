"""Recognising integer leaves that must be decoded before they can be compared or averaged.

These are guesses from names and from a small sample of the values, so they may only warn.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fedrobust.geometry import Array, Rows
from fedrobust.updates.layout import Layout
from fedrobust.updates.names import dotted
from fedrobust.updates.tensors import is_float
from fedrobust.updates.tree import Path, describe

_SAMPLED_CLIENTS = 9
_SAMPLED_LEAVES = 16
_SAMPLED_VALUES = 1024
_FEWEST_BYTES = 128  # Fewer say too little about a distribution.

_SCALE = re.compile(r"scale|zero_?point|zeros|absmax|amax|step_?size|(^|[._])(zp|scb)$", re.I)
_LEARNED_SCALE = re.compile(r"(norm|ln|bn)[_\d]*[./]scale$|(logit|layer|loss|grad)_?scale", re.I)
_ORDINARY = re.compile(
    r"(bias|weight|kernel|mean|var|variance|gamma|beta|loss|accuracy|lr|temperature)$", re.I
)
_BOOKKEEPING = re.compile(r"count|steps?$|num_|tracked|size$|shape|seed|rng|hash|ids?$", re.I)
_PACKED = re.compile(r"packed|bits$|nibble", re.I)


class Suspects(NamedTuple):
    """The leaves that may be codes, and those that may be their scales or zero points."""

    codes: list[Path]
    scales: list[Path]

    @classmethod
    def of(cls, layout: Layout) -> "Suspects":
        """Choose them by name, shape and dtype. Most models have none, and are never read."""
        codes = [
            path
            for path, leaf in layout.leaves.items()
            if leaf.dtype.kind in "iu" and leaf.width > 1
            if not _BOOKKEEPING.search(dotted(path[-1:])) and not _is_named_scale(path)
        ]
        if not codes:
            return cls([], [])
        codes = _spread(codes)
        widest = max(layout.leaves[path].width for path in codes)
        scales = [
            path
            for path, leaf in layout.leaves.items()
            if 0 < leaf.width < widest and leaf.dtype.kind != "c" and _is_named_scale(path)
        ]
        return cls(codes, _spread(scales) or _neighbours(codes, layout))

    def places(self, layout: Layout) -> dict[Path, int]:
        """Return the place among the leaves of a flat row of each suspect that lies in one."""
        wanted = {*self.codes, *self.scales}
        return {path: place for place, path in enumerate(layout.continuous) if path in wanted}


class Encoded(NamedTuple):
    """The scales that differ from client to client, and the leaves that look packed."""

    scales: list[str]
    packed: list[str]


def sample_leaves(rows: Rows, edges: Sequence[int], places: Iterable[int]) -> list[Array]:
    """Return the first values of these leaves, in the first rows."""
    first = rows.select(np.arange(min(rows.size, _SAMPLED_CLIENTS)))
    samples = []
    for place in places:
        start = edges[place]
        stop = min(edges[place + 1], start + _SAMPLED_VALUES)
        is_here = start < stop  # A shard holds only some leaves.
        samples.append(first.block(slice(start, stop)) if is_here else np.zeros((first.size, 0)))
    return samples


def encoded_leaves(
    layout: Layout,
    suspects: Suspects,
    sampled: Mapping[Path, Array],
    discrete: Sequence[Sequence[Array]],
) -> Encoded:
    """Judge the suspects by their values.

    Args:
        sampled: What `sample_leaves` gives for those that lie in a flat row.
        discrete: The clients' other leaves.
    """

    def sample(path: Path) -> Array:
        if path in sampled:
            return sampled[path][:, :_SAMPLED_VALUES]
        place = list(layout.discrete).index(path)
        clients = discrete[:_SAMPLED_CLIENTS]
        return np.array([own[place].flat[:_SAMPLED_VALUES] for own in clients], float)

    has_codes = False
    packed = []
    for path in suspects.codes:
        values = sample(path)
        is_mask = values.min() >= 0 and values.max() <= 1
        if is_mask or not _varies(values):
            continue
        dtype = layout.leaves[path].dtype
        # Wide integers are mostly counts or labels, and those are never negative.
        has_codes |= path in layout.continuous or values.min() < 0
        if _PACKED.search(dotted(path[-1:])) or _is_packed(values, dtype):
            packed.append(describe(path))

    scales = []
    for path in suspects.scales if has_codes else []:
        values = sample(path)
        is_positive = np.median(values.min(axis=1)) >= 0
        if _varies(values) and (is_positive or _is_named_scale(path)):
            scales.append(describe(path))
    return Encoded(scales, packed)


def sent_as_codes(coded: Sequence[Sequence[Path]]) -> list[str]:
    """Return the float leaves that most clients sent as narrow integers.

    Their scales then travel beside the arrays, as in a host's metrics.
    """
    senders = Counter(path for own in coded for path in own)
    return [describe(path) for path, count in senders.items() if 2 * count > len(coded)]


def _is_named_scale(path: Path) -> bool:
    name = dotted(path)
    return bool(_SCALE.search(name)) and not _LEARNED_SCALE.search(name)


def _spread(paths: list[Path]) -> list[Path]:
    """Return a few from all over the model. A fixed stride could miss every second kind."""
    if len(paths) <= _SAMPLED_LEAVES:
        return paths
    chosen = np.random.default_rng(0).choice(len(paths), _SAMPLED_LEAVES, replace=False)
    return [paths[place] for place in sorted(chosen)]


def _neighbours(codes: list[Path], layout: Layout) -> list[Path]:
    """Where no name tells, return what lies beside the codes and has a scale's size."""
    paths = list(layout.leaves)
    found = []
    for path in codes:
        place = paths.index(path)
        width = layout.leaves[path].width
        beside = paths[place + 1 : place + 3] + paths[max(place - 1, 0) : place]
        for other in beside:
            leaf = layout.leaves[other]
            name = dotted(other)
            is_known = _ORDINARY.search(name) or _LEARNED_SCALE.search(name)
            if is_known or _BOOKKEEPING.search(name) or not 0 < leaf.width < width:
                continue
            # One for the tensor, for each channel or block of it, or for each tensor.
            fits = width % leaf.width == 0 or leaf.width == len(codes)
            if fits and is_float(leaf.dtype):
                found.append(other)
    return list(dict.fromkeys(found))


def _varies(values: Array) -> bool:
    """Whether a third of the clients differ from the commonest. A few could be attackers."""
    commonest = max(Counter(row.tobytes() for row in values).values())
    return 3 * (len(values) - commonest) >= len(values)


def _is_packed(values: Array, dtype: np.dtype[np.generic]) -> bool:
    """Whether the two halves of the top byte behave alike, as they do not in a number.

    A number's high half follows its distribution and seldom changes, while its low half is noise.
    """
    whole = values[(values == np.rint(values)).all(axis=1)]  # The other rows are buckets' means.
    top = np.floor(whole / 256.0 ** (dtype.itemsize - 1)).astype(int) % 256
    flipped = top[1:] ^ top[:-1]
    changed = top[1:][(flipped > 0) & (top[1:] > 0)]  # Sparse numbers are mostly 0 in both halves.
    if len(changed) < _FEWEST_BYTES or np.count_nonzero(np.bincount(changed)) <= 2:
        return False
    if np.count_nonzero(flipped >> 4) < 0.75 * np.count_nonzero(flipped & 15):
        return False
    high = np.bincount(changed >> 4, minlength=16) / len(changed)
    low = np.bincount(changed & 15, minlength=16) / len(changed)
    # Two samples of one distribution on 16 values lie about 2.3 / √n apart in total variation.
    chance = 4 / math.sqrt(len(changed))
    is_alike = np.abs(high - low).sum() / 2 < chance
    is_uniform = np.abs(low - 1 / 16).sum() / 2 < chance
    # Uniform bytes could be either, but bits are hardly ever packed into int8 or int16.
    is_usually_number = dtype.kind == "i" and dtype.itemsize <= 2
    return bool(is_alike and not (is_uniform and is_usually_number))
