"""Where a round's values lie. The stages of a round reach them only through `Values`."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from fedrobust.geometry import Array, ListedRows, Points, Rows, StackedRows
from fedrobust.geometry.bands import banded
from fedrobust.geometry.sketch import Sketch
from fedrobust.geometry.views import ShiftedRows
from fedrobust.rounds import warnings
from fedrobust.rounds.pinning import Leaves
from fedrobust.rounds.plan import Plan
from fedrobust.rounds.policy import Diagnostics
from fedrobust.rounds.products import average_products
from fedrobust.rounds.reference import NO_REFERENCE, Reference
from fedrobust.rounds.shared import Repairs, Restored, Survey, restore, survey
from fedrobust.rounds.shortage import bounded_medians
from fedrobust.rules.rule import Decision, Round
from fedrobust.updates import Layout
from fedrobust.updates.indices import index_leaves


class Combined(NamedTuple):
    """An aggregate, its distance from the mean under the weights, and what was mended in it."""

    value: Any
    offset: float
    is_mended: Array


class Values(Protocol):
    """The updates of a round, in one process or split by columns over several."""

    @property
    def leaves(self) -> Leaves: ...

    def as_seen_by_rule(self, plan: Plan, round: Round) -> Round:
        """Return the round with what a rule that reads coordinates needs."""

    def lengths(self) -> Array:
        """Return each bucket's length."""

    def distances_to_reference(self) -> Array:
        """Return each bucket's distance from the server's own update."""

    def survey(self, least_same: int, least_nonnegative: int) -> Survey:
        """Return which rows share each leaf's patterns."""

    def combine(self, plan: Plan, decision: Decision, repairs: Repairs | None) -> Combined:
        """Form the aggregate, and make any repairs in it."""

    def faults(self) -> list[warnings.CodedWarning]:
        """Return what is amiss with the values themselves."""


def measured(rows: Rows, layout: Layout, plan: Plan, rng: np.random.Generator) -> Points:
    """Return the rows' geometry, sketched and split into bands as planned."""
    sketch = Sketch.draw(plan.buckets, rows.dimension, rng) if plan.is_sketched else None
    points = Points(rows, sketch=sketch)
    if plan.is_balanced and not layout.pairs:
        return banded(points, layout.edges, rng)
    return points


@dataclass(frozen=True)
class LocalValues:
    """Updates that this process can read.

    Attributes:
        buckets: The buckets' means.
        rows: The rows that those are formed from. An attacker has spoilt one at most.
        discrete: The integer leaves of the clients, or of a sample of them.
        origin: If the updates are whole models, the one that they started from, as a flat row.
    """

    layout: Layout
    leaves: Leaves
    buckets: Points
    rows: Rows
    discrete: list[list[Array]]
    reference: Reference = NO_REFERENCE
    origin: Array | None = None

    def as_seen_by_rule(self, plan: Plan, round: Round) -> Round:
        """Distances are the same between models as between their changes. Lengths are not."""
        reference = self.reference.row
        if self.origin is None or not plan.policy.rule.needs_coordinates:
            return replace(round, reference=reference)
        changes = Points(ShiftedRows(self.buckets.rows, self.origin), sketch=self.buckets.sketch)
        if plan.is_balanced:
            changes = banded(changes, self.layout.edges, round.rng)
        if reference is not None:
            reference = reference - self.origin
        return replace(round, points=changes, reference=reference, model=self.origin)

    def lengths(self) -> Array:
        return self.buckets.distances_to(self.origin)

    def distances_to_reference(self) -> Array:
        return self.buckets.distances_to(self.reference.row)

    def survey(self, least_same: int, least_nonnegative: int) -> Survey:
        return survey(self.rows, self.layout.edges, least_same, least_nonnegative)

    def combine(self, plan: Plan, decision: Decision, repairs: Repairs | None) -> Combined:
        is_changes = self.origin is not None and plan.policy.rule.needs_coordinates
        origin = self.origin if is_changes else None
        rounded = self._rounded_mean(decision)
        if rounded is not None:
            row = rounded
        elif decision.value is None:
            row = self.buckets.mean(decision.weights)
        else:
            row = decision.value if origin is None else origin + decision.value

        restored = Restored(0.0, np.zeros(len(self.leaves.paths), bool))
        if repairs is not None:
            restored = restore(row, self.rows, self.layout.edges, repairs)
        offset = restored.distance
        is_clipped = decision.value is None and decision._scale < 1
        if is_clipped:
            row = _shortened(row, decision._scale, origin)
        is_no_mean = is_clipped or decision.value is not None
        if is_no_mean and plan.policy.diagnostics is not Diagnostics.NONE:
            mean = self.buckets.mean(decision.weights)
            [offset] = Points(StackedRows(row[None])).distances_to(mean)

        offset += average_products(row, self.rows, self.layout, decision.weights)
        discrete = bounded_medians(self.discrete, plan.attackers)
        value = self.layout.rebuild(row, discrete, is_rounded=rounded is not None)
        return Combined(value, float(offset), restored.is_mended)

    def _rounded_mean(self, decision: Decision) -> Array | None:
        """Form the aggregate in the model's own dtype, if it has just one and the kernel can."""
        is_mean = decision.value is None and decision._scale == 1 and not self.layout.pairs
        if not is_mean or not isinstance(self.buckets.rows, ListedRows):
            return None
        dtypes = {leaf.dtype for leaf in self.layout.continuous.values()}
        if len(dtypes) > 1:
            return None
        return self.buckets.rows.compiled_mean(decision.weights, dtypes.pop())

    def faults(self) -> list[warnings.CodedWarning]:
        indices = index_leaves(self.layout, self.discrete, self.rows)
        return self.reference.faults() + warnings.about_indices(indices)


def _shortened(row: Array, scale: float, origin: Array | None) -> Array:
    if origin is None:
        return row * scale
    return np.where(row == origin, row, origin * (1 - scale) + row * scale)
