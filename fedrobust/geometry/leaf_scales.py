"""How widely each of a model's leaves varies between the rows, from a sample of its values."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fedrobust.geometry.frame import kth_smallest
from fedrobust.geometry.rows import SMALL, Array, Rows
from fedrobust.geometry.threads import ordered_map

_SAMPLED_SHARE = 1 / 64  # of the columns
_LEAST_SAMPLED = 2**14  # columns
_MOST_SAMPLED_ROWS = 256
_ROUNDING = 1e-13  # A spread below this share of the squared length is float32's rounding.


class Sample(NamedTuple):
    """Small leaves are read whole, and of the large ones a window.

    Attributes:
        rows: The rows to read, or None for all.
        starts: Where each leaf's window starts within it.
    """

    rows: Array | None
    starts: Array
    widths: Array

    @classmethod
    def of(cls, size: int, leaf_widths: Array, rng: np.random.Generator) -> "Sample":
        rows = None
        if size > _MOST_SAMPLED_ROWS:
            rows = np.sort(rng.choice(size, _MOST_SAMPLED_ROWS, replace=False))
        allowed = max(_SAMPLED_SHARE * leaf_widths.sum(), _LEAST_SAMPLED)
        widest = int(leaf_widths.max())
        while widest > 256 and np.minimum(leaf_widths, widest).sum() > allowed:
            widest = widest * 3 // 4
        widths = np.minimum(leaf_widths, widest)
        return cls(rows, (leaf_widths - widths) // 2, widths)

    def products(self, rows: Rows, starts: Array, widths: Array) -> Iterator[Array]:
        """Yield the sampled rows' inner products within each of these ranges of columns."""
        spans = list(map(slice, starts.tolist(), (starts + widths).tolist()))
        chosen = (rows if self.rows is None else rows.select(self.rows)).prefetched(spans)

        def multiply(columns: slice) -> Array:
            block = chosen.block(columns).astype(float, copy=False)
            return np.asarray(block @ block.T)

        is_brief = chosen.size * widths.max(initial=0) <= SMALL
        return ordered_map(multiply, spans, 1 if is_brief else chosen.most_threads)


def leaf_variances(rows: Rows, edges: Sequence[int], rng: np.random.Generator) -> Array:
    """Return each leaf's variance per value."""
    sample = Sample.of(rows.size, np.diff(edges), rng)
    leaves = np.flatnonzero(sample.widths)
    widths = sample.widths[leaves]
    products = sample.products(rows, (edges[:-1] + sample.starts)[leaves], widths)
    variances = np.zeros(len(sample.widths))
    variances[leaves] = np.fromiter(map(spread_of, products), float) / widths
    return variances


def spread_of(products: Array) -> float:
    """Return the median, over the rows, of each row's median squared distance from the others.

    No minority can raise that, or bring it to 0.
    """
    majority = len(products) // 2 + 1
    lengths = products.diagonal()
    with np.errstate(all="ignore"):
        radii = kth_smallest(lengths[:, None] + lengths - 2 * products, majority)  # NaN is last.
        radii[radii <= _ROUNDING * lengths] = 0
    spread = float(kth_smallest(radii, majority))
    return spread if spread < np.inf else 0.0


def leaf_squares(rows: Rows, edges: Sequence[int]) -> Array:
    """Return the median row's mean square in each leaf, from the leaf's first values."""
    squares = np.zeros(len(edges) - 1)
    with np.errstate(all="ignore"):
        for leaf in np.flatnonzero(np.diff(edges)).tolist():
            stop = min(edges[leaf + 1], edges[leaf] + 256)
            block = rows.block(slice(edges[leaf], stop)).astype(float)
            squares[leaf] = kth_smallest(np.square(block).mean(axis=1), (rows.size + 1) // 2)
    return np.nan_to_num(squares, nan=0, posinf=0)
