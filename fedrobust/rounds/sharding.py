"""A round whose columns lie in several places: on Ray's shards, or on the all-reduce's ranks.

Each place holds a `Shard`. `ShardedValues` asks all of them the same questions, and joins the
answers. Every answer is an array of floats of the same shape, so any transport can carry it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from fedrobust.checks import CodedWarning
from fedrobust.geometry import Array, Points, Rows, StackedRows
from fedrobust.geometry.bands import (
    Band,
    BandedPoints,
    differ,
    floored,
    levels,
    split,
)
from fedrobust.geometry.gram import Gram
from fedrobust.geometry.leaf_scales import Sample, leaf_squares, spread_of
from fedrobust.geometry.shards import added, common_scale, has_telling_scale, joined
from fedrobust.rounds.distances import sampled_products
from fedrobust.rounds.pinning import Leaves
from fedrobust.rounds.plan import Plan
from fedrobust.rounds.rounding import Changes, real_changes
from fedrobust.rounds.shared import Repairs, Survey, restore, survey
from fedrobust.rounds.values import Combined
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision
from fedrobust.solvers.caps import surely_honest
from fedrobust.updates.codes import sample_leaves


class Shards(Protocol):
    """Calls the named method of every `Shard` with these arguments."""

    def ask_all(self, question: str, *arguments: Any) -> Array:
        """Return the answers, stacked."""

    def add_up(self, question: str, *arguments: Any) -> Array:
        """Return the sum of the answers, which may be too large to stack."""


class _Headers(NamedTuple):
    """What is known of each band before its Gram matrix is sent. All are 0 where it is absent."""

    scale: Array
    is_telling: Array
    itemsize: Array


class Shard:
    """One range of the columns of every bucket.

    Args:
        buckets: The buckets' means.
        rows: The rows that those are formed from.
        edges: Where each of the model's leaves starts here. Those that lie elsewhere are empty.
        ranges: For each leaf, the first of its own columns that is here, and where those end.
        reference: These columns of the server's own update, if there is one.

    Attributes:
        value: These columns of the aggregate, once it is formed.
    """

    def __init__(
        self,
        buckets: Points,
        rows: Rows,
        edges: Sequence[int],
        ranges: Array,
        reference: Array | None = None,
    ) -> None:
        self.value: Any = None
        self._buckets = buckets
        self._rows = rows
        self._edges = edges
        self._ranges = ranges
        self._reference = reference
        self._bands: list[Band] = []
        self._grams: dict[int, Gram] = {}  # by level

    def spreads(self, sample: Sample) -> Array:
        """Return which leaves have their whole window here, and the spreads of those."""
        starts, widths = self._windows(sample)
        is_whole = (widths == sample.widths) & (widths > 0)
        products = sample.products(self._buckets.rows, starts[is_whole], widths[is_whole])
        spreads = np.zeros(len(widths))
        spreads[is_whole] = list(map(spread_of, products))
        return np.array([is_whole, spreads])

    def window_products(self, sample: Sample, leaves: Array) -> Array:
        """Return the inner products within as much of these leaves' windows as is here."""
        starts, widths = (own[leaves] for own in self._windows(sample))
        size = self._buckets.size if sample.rows is None else len(sample.rows)
        products = np.zeros((len(leaves), size, size))
        here = np.flatnonzero(widths)
        parts = sample.products(self._buckets.rows, starts[here], widths[here])
        for place, part in zip(here, parts, strict=True):
            products[place] = part
        return products

    def squares(self) -> Array:
        """Return each leaf's squared values, summed over the columns here."""
        return np.diff(self._edges) * leaf_squares(self._buckets.rows, self._edges)

    def sample(self, places: list[int]) -> list[Array]:
        """Return a few values of these leaves. Their shapes differ, so `Shards` cannot ask."""
        return sample_leaves(self._rows, self._edges, places)

    def split(self, variances: Array) -> Array:
        """Group the leaves into bands. Return which rows are finite, as their products show."""
        self._bands = split(self._buckets, self._edges, variances)
        found = [band.points.finite(before_solving=True) for band in self._bands]
        return np.asarray(np.all(found, axis=0), float)

    def measure(self, is_finite: Array, keep: int, all_levels: list[int]) -> Array:
        """Drop the other rows, form each band's Gram matrix, and return the `_Headers`."""
        if not is_finite.all():
            self._buckets = self._buckets.select(is_finite)
            self._rows = self._buckets.rows
            self._bands = [own._replace(points=own.points.select(is_finite)) for own in self._bands]
        headers = np.zeros((len(_Headers._fields), len(all_levels)))
        for level, _, _, points in self._bands:
            gram = self._grams[level] = points.gram(keep)
            is_telling = has_telling_scale(gram, keep)
            own = gram.scale, is_telling, gram.dtype.itemsize
            headers[:, all_levels.index(level)] = own
        return headers

    def grams(self, wanted: list[tuple[list[int], float]]) -> Array:
        """Return the Gram matrix of each of these sets of bands, at the scale beside it."""
        matrices = np.zeros((len(wanted), self._buckets.size, self._buckets.size))
        for matrix, (chosen, scale) in zip(matrices, wanted, strict=True):
            grams = [self._grams[level] for level in chosen if level in self._grams]
            if grams:
                matrix[:] = added(grams, scale)
        return matrices

    def lengths(self) -> Array:
        return self._buckets.distances_to(None)

    def band_lengths(self, all_levels: list[int]) -> Array:
        lengths = np.zeros((len(all_levels), self._buckets.size))
        for band in self._bands:
            lengths[all_levels.index(band.level)] = band.points.distances_to(None)
        return lengths

    def distances_to_reference(self) -> Array:
        return self._buckets.distances_to(self._reference)

    def survey(self, least_same: int, least_nonnegative: int) -> Array:
        """Return 1 where a row breaks a leaf's pattern."""
        found = survey(self._rows, self._edges, least_same, least_nonnegative)
        return np.where(found, 0.0, 1.0)

    def real_changes(self, changes: Changes) -> Array:
        return real_changes(self._rows, self._edges, changes).astype(float)

    def combine(self, weights: Array, repairs: Repairs | None) -> Array:
        """Form `value`. Return how far the repairs moved it, then which leaves they mended."""
        self.value = self._mean(weights)
        if repairs is None:
            return np.zeros(len(self._edges))
        restored = restore(self.value, self._rows, self._edges, repairs)
        return np.asarray(np.r_[restored.distance, restored.is_mended])

    def undefended(self, weights: Array) -> Array:
        """Replace `value` by this mean, and return how far it has moved."""
        columns = slice(self._buckets.rows.dimension)
        robust = self.value[columns].copy()
        self.value = self._mean(weights)
        return Points(StackedRows(robust[None])).distances_to(self.value[columns])

    def sampled_products(self) -> Array:
        return sampled_products(self._buckets.rows)

    def _windows(self, sample: Sample) -> tuple[Array, Array]:
        """Return where each leaf's window starts here, and how much of it is here."""
        first, stop = self._ranges.T
        starts = sample.starts.clip(first, stop)
        stops = (sample.starts + sample.widths).clip(first, stop)
        return self._edges[:-1] + starts - first, stops - starts

    def _mean(self, weights: Array) -> Any:
        return self._buckets.mean(weights)


class ShardedValues:
    """The `Values` of a round on shards. The aggregate stays with them.

    Args:
        widths: How many columns each leaf has, over all shards.
        faults: What whoever screened the updates found amiss.
    """

    def __init__(
        self, shards: Shards, leaves: Leaves, widths: Array, faults: Sequence[CodedWarning] = ()
    ) -> None:
        self.leaves = leaves
        self.dimension = int(widths.sum())
        self._shards = shards
        self._widths = widths
        self._faults = list(faults)
        self._variances = np.ones(len(widths))
        self._levels: list[int] = []

    def split(self, plan: Plan, rng: np.random.Generator) -> Array:
        """Have the shards form the bands that the plan needs. Return which rows are finite."""
        if plan.is_balanced and len(self._widths) > 1 and plan.buckets > 2:
            measured = self._leaf_variances(Sample.of(plan.buckets, self._widths, rng))
            if self.leaves.is_integer.any():
                squares = self._shards.add_up("squares") / self._widths.clip(min=1)
                measured = floored(measured, squares, self._widths, self.leaves.is_integer)
            if differ(measured):
                self._variances = measured
        self._levels = sorted(set(levels(self._variances)))
        return np.asarray(self._shards.ask_all("split", self._variances).all(axis=0))

    def points(self, plan: Plan, is_finite: Array) -> Points:
        """Return the geometry of the finite rows, from every shard's columns of them."""
        keep = surely_honest(plan.buckets, plan.attackers)
        answers = self._shards.ask_all("measure", is_finite, keep, self._levels)
        headers = _Headers(*answers.swapaxes(0, 1))  # each by shard and band
        present = np.flatnonzero(headers.scale.any(axis=0)).tolist()
        # The whole model comes first. If it has several bands, each of those follows.
        sets = [present] + [[place] for place in present if len(present) > 1]
        wanted = []
        dtypes = []
        for places in sets:
            is_chosen = (headers.scale > 0) & np.isin(range(len(self._levels)), places)
            scale = common_scale(headers.scale[is_chosen], headers.is_telling[is_chosen] > 0)
            wanted.append(([self._levels[place] for place in places], scale))
            dtypes.append(np.dtype(f"f{headers.itemsize[is_chosen].min():.0f}"))
        matrices = self._shards.add_up("grams", wanted)
        whole, *parts = (
            joined([Gram(matrix, scale, dtype)], keep)
            for matrix, (_, scale), dtype in zip(matrices, wanted, dtypes, strict=True)
        )
        bands = []
        for place, part in zip(present, parts, strict=False):
            widths = self._widths * np.equal(levels(self._variances), self._levels[place])
            spread = float(widths @ self._variances)
            bands.append(Band(self._levels[place], spread, int(widths.sum()), part))
        return BandedPoints(whole, bands) if bands else whole

    def as_seen_by_rule(self, plan: Plan, round: Round) -> Round:
        @cache
        def band_lengths() -> Array:
            lengths = self._joined_lengths("band_lengths", self._levels)
            if not isinstance(round.points, BandedPoints):
                return np.asarray(np.hypot.reduce(lengths, keepdims=True))
            return lengths[[self._levels.index(band.level) for band in round.points.bands]]

        return replace(round, _band_lengths=band_lengths)

    def lengths(self) -> Array:
        return self._joined_lengths("lengths")

    def distances_to_reference(self) -> Array:
        return self._joined_lengths("distances_to_reference")

    def survey(self, least_same: int, least_nonnegative: int) -> Survey:
        return Survey(*self._shards.add_up("survey", least_same, least_nonnegative) == 0)

    def real_changes(self, changes: Changes) -> Array:
        return self._shards.add_up("real_changes", changes) > 0

    def scale_of(self, plan: Plan, decision: Decision) -> float | None:
        return None  # No rule can give a value here.

    def combine(
        self, plan: Plan, decision: Decision, repairs: Repairs | None, scale: float | None = None
    ) -> Combined:
        answers = self._shards.ask_all("combine", decision.weights, repairs)
        is_mended = np.asarray(answers[:, 1:].any(axis=0))
        return Combined(None, math.hypot(*answers[:, 0]), is_mended)

    def undefended(self, plan: Plan, weights: Array, robust: Combined) -> tuple[Any, float]:
        return None, float(self._joined_lengths("undefended", weights)[0])

    def sampled_products(self) -> Array:
        return self._shards.add_up("sampled_products")

    def faults(self, plan: Plan) -> list[CodedWarning]:
        return self._faults

    def _leaf_variances(self, sample: Sample) -> Array:
        """Return what one process would find. A median needs a window's products whole."""
        holders, spreads = self._shards.add_up("spreads", sample)
        divided = np.flatnonzero((holders == 0) & (sample.widths > 0))
        if len(divided):
            products = self._shards.add_up("window_products", sample, divided)
            spreads = spreads.copy()  # Arrays from another process may be read-only.
            spreads[divided] = list(map(spread_of, products))
        return np.asarray(spreads / sample.widths.clip(min=1))

    def _joined_lengths(self, question: str, *arguments: Any) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(np.hypot.reduce(self._shards.ask_all(question, *arguments), axis=0))
