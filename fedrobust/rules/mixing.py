"""Steps that replace the updates: by sums of them, or by anything else."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from fedrobust.geometry import Array, Points, StackedRows
from fedrobust.geometry.bands import banded
from fedrobust.rules.round import ClientId, Round, moved
from fedrobust.rules.rule import Decision
from fedrobust.rules.steps import Rest, Step, weighs_by_counts


class Mixing(Step):
    """A step that replaces the n updates by m weighted sums of them. Write `matrix`.

    The rule's weights are traced back through the matrix to the clients. The budget stays, so with
    m < n each update should enter only one of the sums.

    Examples:
        >>> import fedrobust as fr
        >>> class Normalise(Mixing):
        ...     def matrix(self, round):
        ...         return np.diag(1 / round.lengths)
        >>> rule = fr.rules.chain(Normalise(), "mean")
        >>> fr.aggregate([[2.0], [4.0], [-900.0], [8.0]], byzantine=1, rule=rule).value
        array([0.5])
    """

    @abstractmethod
    def matrix(self, round: Round) -> Any:
        """Say how to mix.

        Args:
            round: The round, as the steps before have left it.

        Returns:
            A dense or sparse (m, n) matrix. The new updates are `matrix @ round.updates`.
        """

    def apply(self, round: Round) -> tuple[Any, Points]:
        """Return the checked matrix, and the points that it maps the round's to."""
        matrix = _checked_matrix(self.matrix(round), round, type(self).__name__)
        if not _is_average(matrix):
            return matrix, round._coordinates.mix(matrix)
        is_identity = matrix.shape[0] == round.size and (matrix.diagonal() == 1).all()
        return matrix, round.points if is_identity else round.points.average(matrix)

    def combine(self, round: Round, rest: Rest, state: Any) -> Decision:
        counts = round.counts if weighs_by_counts(rest._rule) else np.ones(round.size)
        matrix, points = self.apply(replace(round, counts=counts))
        is_grouped = points.size != round.size
        mixed = _grouped(round, points, matrix) if is_grouped else moved(round, points)
        least = rest.least_updates(round.byzantine)
        if is_grouped and points.size < least:
            raise ValueError(
                f"{type(self).__name__} left {points.size} updates, but the rule needs {least} to "
                f"withstand {round.byzantine} attackers; say so in the step's least_updates"
            )
        decision = rest(mixed)
        influence = decision.weights @ abs(matrix)
        value = decision.value
        if value is None and not _is_average(matrix):
            value = points.mean(decision.weights)
        weights = influence if influence.any() else round.counts
        return replace(decision, weights=weights, value=value)


class Transform(Step):
    """A step that changes each update in any way. Write `updates`.

    Examples:
        >>> import fedrobust as fr
        >>> class Sign(Transform):
        ...     def updates(self, round):
        ...         return np.sign(round.updates)
        >>> rule = fr.rules.chain(Sign(), "median")
        >>> fr.aggregate([[2.0], [4.0], [-900.0]], byzantine=1, rule=rule).value
        array([1.])
    """

    @abstractmethod
    def updates(self, round: Round) -> Array:
        """Say what takes the updates' place.

        Args:
            round: The round, as the steps before have left it.

        Returns:
            A finite (n, d) matrix, with a row for each of `round.updates`.
        """

    def combine(self, round: Round, rest: Rest, state: Any) -> Decision:
        old = round._coordinates.rows
        rows = np.asarray(self.updates(round), old.dtype)
        if rows.shape != (old.size, old.dimension) or not np.isfinite(rows).all():
            raise ValueError(
                f"{type(self).__name__}.updates must give a finite matrix of shape "
                f"{(old.size, old.dimension)}; it gave shape {rows.shape}, or NaN or infinity"
            )
        points = banded(Points(StackedRows(rows)), round.edges, round.rng)
        decision = rest(moved(round, points))
        if decision.value is not None:
            return decision
        return replace(decision, value=points.mean(decision.weights))


def _checked_matrix(given: Any, round: Round, name: str) -> Any:
    is_sparse = hasattr(given, "tocsr")
    matrix = given.tocsr() if is_sparse else np.asarray(given, float)
    has_shape = matrix.ndim == 2 and matrix.shape[0] > 0 and matrix.shape[1] == round.size
    if not (has_shape and math.isfinite(abs(matrix).sum())):
        raise ValueError(
            f"{name}.matrix must give finite numbers in {round.size} columns, one for each "
            f"update; it gave shape {matrix.shape}, or NaN or infinity"
        )
    return matrix


def _is_average(matrix: Any) -> bool:
    """Distances between averages follow from those between the updates."""
    return bool(matrix.min() >= 0 and np.abs(matrix.sum(axis=1) - 1).max() < 1e-12)


def _grouped(round: Round, points: Points, matrix: Any) -> Round:
    """Return the round whose rows are groups of this one's."""
    members = (matrix != 0).astype(float)
    counts = (members @ round.counts).clip(min=np.finfo(float).tiny)

    def rows() -> dict[ClientId, int | None]:
        raise ValueError("this rule reads client ids, which an earlier step has mixed")

    return moved(
        round,
        points,
        counts=counts / counts.max(),
        claimed_counts=members @ round.claimed_counts,
        staleness=members @ (round.counts * round.staleness) / counts,
        trusted=members @ ~round.trusted == 0,
        _rows=rows,
        _is_bucketed=True,
    )
