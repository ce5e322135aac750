"""Where a round's values lie. The stages of a round reach them only through `Values`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from fedrobust.checks import CodedWarning
from fedrobust.geometry import Array, ListedRows, Points, Rows, StackedRows
from fedrobust.geometry.bands import band_lengths, banded
from fedrobust.geometry.sketch import Sketch
from fedrobust.geometry.views import FirstRow, ShiftedRows
from fedrobust.rounds import warnings
from fedrobust.rounds.compression import code_warnings
from fedrobust.rounds.distances import sampled_products
from fedrobust.rounds.pinning import Leaves
from fedrobust.rounds.plan import Plan
from fedrobust.rounds.policy import Diagnostics
from fedrobust.rounds.products import average_products, product_lengths
from fedrobust.rounds.reference import NO_REFERENCE, Reference
from fedrobust.rounds.rounding import Changes, real_changes
from fedrobust.rounds.shared import Repairs, Restored, Survey, restore, survey
from fedrobust.rounds.shortage import bounded_medians
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision
from fedrobust.updates import Layout
from fedrobust.updates.codes import sample_leaves
from fedrobust.updates.indices import index_leaves
from fedrobust.updates.leafwise import LeafwiseMean
from fedrobust.updates.tree import Path


class Combined(NamedTuple):
    """An aggregate, its distance from the mean under the weights, and what was mended in it."""

    value: Any
    offset: float
    is_mended: Array
    row: Array | None = None  # the flat aggregate, if it is in this process


class ServerView(NamedTuple):
    """What a host knows beside the updates.

    Attributes:
        model: The global model, as a flat row.
        is_origin: Whether the updates are new versions of it, and not changes to it.
        loss_after: The loss on the server's samples once that model has taken an update.
    """

    model: Array | None = None
    is_origin: bool = False
    loss_after: Callable[[Array], float] | None = None


NO_SERVER = ServerView()


class Values(Protocol):
    """The updates of a round, in one process or split by columns over several."""

    @property
    def leaves(self) -> Leaves: ...

    @property
    def dimension(self) -> int: ...

    def as_seen_by_rule(self, plan: Plan, round: Round) -> Round:
        """Return the round with what a rule that reads coordinates needs."""

    def lengths(self) -> Array:
        """Return each bucket's length."""

    def distances_to_reference(self) -> Array:
        """Return each bucket's distance from the server's own update."""

    def survey(self, least_same: int, least_nonnegative: int) -> Survey:
        """Return which rows share each leaf's patterns."""

    def real_changes(self, changes: Changes) -> Array:
        """Return which of these changes are more than rounding error."""

    def scale_of(self, plan: Plan, decision: Decision) -> float | None:
        """If the rule's value is its weighted mean times a factor, as after clipping, return it."""

    def combine(
        self, plan: Plan, decision: Decision, repairs: Repairs | None, scale: float | None = None
    ) -> Combined:
        """Form the aggregate, and make any repairs in it before any `scale` is applied."""

    def undefended(self, plan: Plan, weights: Array, robust: Combined) -> tuple[Any, float]:
        """Form this mean in the place of the robust one. Return it, and how far apart they lie."""

    def sampled_products(self) -> Array:
        """Return the inner products of the changes, on a sample of their values."""

    def faults(self, plan: Plan) -> list[CodedWarning]:
        """Return what is amiss with the values themselves."""


def measured(rows: Rows, layout: Layout, plan: Plan, rng: np.random.Generator) -> Points:
    """Return the rows' geometry, sketched and split into bands as planned."""
    sketch = Sketch.draw(plan.buckets, rows.dimension, rng) if plan.is_sketched else None
    points = Points(rows, sketch=sketch)
    if plan.is_balanced and not layout.pairs:
        return banded(points, layout.edges, rng, layout.is_integer)
    return points


@dataclass(frozen=True)
class LocalValues:
    """Updates that this process can read.

    Attributes:
        buckets: The buckets' means.
        rows: The rows that those are formed from. An attacker has spoilt one at most.
        discrete: The integer leaves of the clients, or of a sample of them.
        coded: For each of some clients, the float leaves that it sent as narrow integers.
        start: The global model as one row, if the updates are whole models.
    """

    layout: Layout
    leaves: Leaves
    buckets: Points
    rows: Rows
    discrete: list[list[Array]]
    reference: Reference = NO_REFERENCE
    server: ServerView = NO_SERVER
    coded: Sequence[Sequence[Path]] = ()
    start: Rows | None = None

    @property
    def dimension(self) -> int:
        return self.layout.dimension

    def as_seen_by_rule(self, plan: Plan, round: Round) -> Round:
        """Distances are the same between models as between their changes. Lengths are not."""
        model, _, loss_after = self.server
        points = round.points
        reference = self.reference.row
        origin: Any = self._start
        if self._origin(plan) is not None:
            origin = model
            points = Points(ShiftedRows(self.buckets.rows, origin), sketch=self.buckets.sketch)
            if plan.is_balanced:
                points = banded(points, self.layout.edges, round.rng, self.layout.is_integer)
            reference = None if reference is None else reference - origin
            origin = None
        lengths = cache(partial(band_lengths, points, origin))
        return replace(
            round,
            points=points,
            reference=reference,
            model=model,
            edges=self.layout.edges,
            loss_after=loss_after,
            _band_lengths=lengths if points.has_coordinates else None,
        )

    def lengths(self) -> Array:
        model, is_origin, _ = self.server
        if self.layout.pairs:
            return product_lengths(self.rows, self.layout, model, is_origin=is_origin)
        is_sound = self.start is not None and Points(self.start).finite().all()
        return self.buckets.distances_to(self._start if is_sound else None)

    def distances_to_reference(self) -> Array:
        return self.buckets.distances_to(self.reference.row)

    def survey(self, least_same: int, least_nonnegative: int) -> Survey:
        return survey(self.rows, self.layout.edges, least_same, least_nonnegative)

    def real_changes(self, changes: Changes) -> Array:
        return real_changes(self.rows, self.layout.edges, changes)

    def scale_of(self, plan: Plan, decision: Decision) -> float | None:
        origin = self._origin(plan)
        rows = self.buckets.rows if origin is None else ShiftedRows(self.buckets.rows, origin)
        mean = rows.mean(decision.weights)
        peak = np.abs(mean).argmax()
        with np.errstate(all="ignore"):
            scale = float(decision.value[peak] / mean[peak])
            error = np.abs(decision.value - scale * mean).max() / abs(decision.value[peak])
        return scale if error < np.sqrt(np.finfo(rows.dtype).eps) else None

    def combine(
        self, plan: Plan, decision: Decision, repairs: Repairs | None, scale: float | None = None
    ) -> Combined:
        origin = self._origin(plan)
        is_mean = decision.value is None
        rounded = self._rounded_mean(plan, decision.weights) if is_mean else None
        if rounded is not None:
            row = rounded
        elif is_mean or scale is not None:
            row = self.buckets.mean(decision.weights)
        else:
            row = decision.value if origin is None else origin + decision.value

        restored = Restored(0.0, np.zeros(len(self.leaves.paths), bool))
        if repairs is not None:
            restored = restore(row, self.rows, self.layout.edges, repairs)
        offset = restored.distance
        if scale is not None and not math.isclose(
            scale, 1, rel_tol=4 * np.finfo(self.rows.dtype).eps
        ):
            row = _shortened(row, scale, origin)
        if not is_mean and plan.policy.diagnostics is not Diagnostics.NONE:
            mean = self.buckets.mean(decision.weights)
            [offset] = Points(StackedRows(row[None])).distances_to(mean)

        if self.layout.pairs:
            model = self.server.model
            offset += average_products(row, self.rows, self.layout, decision.weights, model)
        discrete = bounded_medians(self.discrete, plan.attackers)
        value = self.layout.rebuild(row, discrete, is_rounded=rounded is not None)
        return Combined(value, float(offset), restored.is_mended, row)

    def undefended(self, plan: Plan, weights: Array, robust: Combined) -> tuple[Any, float]:
        plain = self.combine(replace(plan, attackers=0), Decision(weights), None)
        assert plain.row is not None
        assert robust.row is not None
        rows = ListedRows([[plain.row]], self.rows.dtype)
        [distance] = Points(rows).distances_to(np.asarray(robust.row, self.rows.dtype))
        return plain.value, float(distance)

    def sampled_products(self) -> Array:
        return sampled_products(self.buckets.rows, self.start)

    @property
    def _start(self) -> Any:
        """What lengths are measured from."""
        return None if self.start is None else FirstRow(self.start)

    def _origin(self, plan: Plan) -> Array | None:
        """Return what to subtract from the updates before the rule sees them."""
        is_needed = self.server.is_origin and plan.policy.rule.needs_coordinates
        return self.server.model if is_needed else None

    def _rounded_mean(self, plan: Plan, weights: Array) -> Any:
        """Form the aggregate in the leaves' own dtypes, where that saves time or memory."""
        rows = self.buckets.rows
        if self.layout.pairs or not isinstance(rows, ListedRows):
            return None
        dtypes = {leaf.dtype for leaf in self.layout.continuous.values()}
        mean = rows.compiled_mean(weights, dtypes.pop()) if len(dtypes) == 1 else None
        if mean is None and LeafwiseMean.saves_memory(self.layout) and not plan.policy.observe:
            return LeafwiseMean(rows, weights, self.layout)
        return mean

    def faults(self, plan: Plan) -> list[CodedWarning]:
        indices = index_leaves(self.layout, self.discrete, self.rows)
        said = self.reference.faults() + warnings.about_indices(indices)
        if plan.policy.is_table and () in self.layout.leaves:  # Its bytes are data, such as pixels.
            return said
        sample = partial(sample_leaves, self.rows, self.layout.edges)
        return said + code_warnings(self.layout, self.discrete, self.coded, sample)


def _shortened(row: Array, scale: float, origin: Array | None) -> Array:
    if origin is None:
        return row * scale
    return np.where(row == origin, row, origin * (1 - scale) + row * scale)
