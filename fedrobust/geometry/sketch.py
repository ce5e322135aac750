"""A secret random map to fewer columns that nearly keeps all inner products."""

import math
from dataclasses import dataclass

import numpy as np

from fedrobust.geometry.frame import Frame
from fedrobust.geometry.rows import Array, Rows
from fedrobust.geometry.threads import ordered_map

MOST_EXACT_ROWS = 256
MOST_SKETCHED_ROWS = 8192
FAILURE_CHANCE = 0.01

_COLUMNS_PER_ROW = 48
_LEAST_COLUMNS_PER_ROW = 24
_SPAN = 8192  # No span is wider than the sketch, so its columns never collide with each other.
LEAST_SHRINKAGE = 3
_GROUP_ROWS = 32
_LEAST_GROUPS = 8  # Keeps the working space of all threads small beside the sketch.
_USUAL_DEVIATIONS = 3


def sketch_width(size: int, dimension: int) -> int | None:
    """Return how many columns that many rows need, or None if a sketch would save little."""
    width = min(max(_COLUMNS_PER_ROW * size, _SPAN), dimension // LEAST_SHRINKAGE)
    is_wide_enough = width >= max(_LEAST_COLUMNS_PER_ROW * size, _SPAN)
    return width if is_wide_enough and size <= MOST_SKETCHED_ROWS else None


@dataclass(frozen=True)
class Sketch:
    """A CountSketch in which each span of columns gets random signs and a random cyclic shift.

    Any two columns collide with probability at most 1 / `width`, wherever they lie, so a sketched
    inner product has the usual variance. Yet whole spans are added at once, with no scatter.
    """

    width: int
    seed: int

    @classmethod
    def draw(cls, size: int, dimension: int, rng: np.random.Generator) -> "Sketch | None":
        """Return a sketch for that many rows, if one pays."""
        width = sketch_width(size, dimension)
        return None if width is None else cls(width, int.from_bytes(rng.bytes(16)))

    def apply(self, rows: Rows, frame: Frame | None) -> tuple[Array, Array]:
        """Return the sketched rows, and the exact squared lengths, both within the `frame`.

        One more column holds the length that a row lost, if chance does not explain it. So a
        vector that cancels is as far out as ever, and copies of it still point the same way.
        """
        rng = np.random.default_rng(self.seed)
        spans = rows.spans_of(_SPAN)
        shifts = rng.integers(self.width, size=len(spans)).tolist()
        coins = np.unpackbits(np.frombuffer(rng.bytes(-(-rows.dimension // 8)), np.uint8))
        signs = 1 - 2 * coins.view(np.int8)
        sketched = np.zeros((rows.size, self.width + 1), rows.dtype)
        squares = np.zeros(rows.size)

        def fold(chosen: Array) -> None:
            group = rows.select(chosen)
            place = slice(chosen[0], chosen[-1] + 1)
            space = np.empty(group.size * _SPAN, group.dtype)
            sums = np.zeros((group.size, self.width + _SPAN), group.dtype)
            for columns, shift in zip(spans, shifts, strict=True):
                width = columns.stop - columns.start
                scratch = space[: group.size * width].reshape(group.size, width)
                block = group.read(columns, scratch)
                block = frame.apply(block, columns, scratch) if frame else block
                np.multiply(block, signs[columns].astype(group.dtype), out=scratch)
                squares[place] += np.vecdot(scratch, scratch)
                sums[:, shift : shift + width] += scratch
            sums[:, :_SPAN] += sums[:, self.width :]
            sketched[place, :-1] = sums = sums[:, : self.width]
            lost = squares[place] - np.vecdot(sums, sums)
            is_chance = lost < _USUAL_DEVIATIONS * math.sqrt(2 / self.width) * squares[place]
            sketched[place, -1] = np.sqrt(np.where(is_chance, 0, lost))

        count = max(_LEAST_GROUPS, math.ceil(rows.size / _GROUP_ROWS))
        threads = min(max(2, count // _LEAST_GROUPS), rows.most_threads)
        groups = np.array_split(np.arange(rows.size), min(count, rows.size))
        for _ in ordered_map(fold, groups, threads):
            pass
        return sketched, squares

    def slack(self, squares: Array) -> Array:
        """Return s such that, for all weights w, the sketch hides a variance of at most max(w s).

        It fails with probability `FAILURE_CHANCE` at most; docs/threat-model.md has the proof.
        """
        return squares * (len(squares) * math.sqrt(2 / (self.width * FAILURE_CHANCE)))
