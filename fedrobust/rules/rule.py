"""What a rule is: a round and a state go in, and weights or a value and the next state come out."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np

from fedrobust.geometry import Array, Points
from fedrobust.rules.deprecated import DeprecatedNames

ClientId: TypeAlias = int | str


@dataclass(frozen=True)
class Round:
    """What a rule sees: n finite updates of d values each. Each view is computed on first use.

    Attributes:
        counts: The samples behind each update, capped, and scaled so that a client has at most 1.
        byzantine: How many of the updates may be hostile (f).
        rng: The only source of randomness that a rule should use.
        reference: The server's own update as d values, if it gave one that is finite.
        model: The global model as d values, if an adapter has turned whole models into updates.

    Examples:
        >>> import fedrobust as fr
        >>> class Shortest(Rule):
        ...     def combine(self, round, state):
        ...         print(round.size, round.honest, round.lengths)
        ...         return Decision(round.lengths == round.lengths.min())
        >>> updates = [[3.0, 4.0], [0.0, 1.0], [9.0, 0.0]]
        >>> result = fr.aggregate(updates, byzantine=1, rule=Shortest())
        3 2 [5. 1. 9.]
    """

    points: Points = field(repr=False)  # Internal: the built-in rules' view, which copies nothing.
    counts: Array
    byzantine: int
    rng: np.random.Generator
    # Each client's row, or None if it was rejected. Few rules ask, and clients may be millions.
    _rows: Callable[[], dict[ClientId, int | None]] = field(repr=False)
    reference: Array | None = field(default=None, repr=False)
    model: Array | None = field(default=None, repr=False)

    @property
    def size(self) -> int:
        """The number of updates (n)."""
        return self.points.size

    @property
    def honest(self) -> int:
        """How many of the updates are surely honest (n - f)."""
        return self.size - self.byzantine

    @cached_property
    def ids(self) -> list[ClientId]:
        """Each update's client: its id in an `Aggregator`, and its index in `aggregate`."""
        placed = {client: row for client, row in self._rows().items() if row is not None}
        if len(placed) > self.size:
            raise ValueError("this rule reads client ids, which buckets mix; leave out buckets=")
        return sorted(placed, key=placed.__getitem__)

    @cached_property
    def updates(self) -> Array:
        """The updates, flattened into a read-only (n, d) matrix. Large ones may be float32."""
        matrix = self._coordinates.rows.copied()
        matrix.flags.writeable = False  # Weights apply to the originals, so an edit would be lost.
        return matrix

    @cached_property
    def lengths(self) -> Array:
        """Each update's Euclidean length, even where its square would overflow."""
        return self._coordinates.distances_to(None)

    @cached_property
    def gram(self) -> Array:
        """All inner products, as an (n, n) matrix. Those that overflow are not finite."""
        return self._coordinates.inner_products()

    @cached_property
    def cosines(self) -> Array:
        """All cosines between updates, as an (n, n) matrix. They are 0 for an update of zeros."""
        return cosines(self._coordinates.rows.copied())

    @cached_property
    def distances(self) -> Array:
        """All Euclidean distances, as an (n, n) matrix. Those too large to square are infinite."""
        with np.errstate(over="ignore"):
            squares = self.points.pairwise(self.honest)
            return np.asarray(np.sqrt(squares) * self.points.gram(self.honest).scale)

    def weighted_sum(self, weights: Array) -> Array:
        """Add the updates up, without a copy of them.

        Args:
            weights: One for each update. They sum to 1 at most.

        Returns:
            Σ weight × update, as d values.

        Raises:
            ValueError: On shards, which share only distances.
        """
        return self._coordinates.mean(np.asarray(weights, float))

    @property
    def _coordinates(self) -> Points:
        if not self.points.has_coordinates:
            raise ValueError("shards share only distances, and this rule read more than those")
        return self.points


@dataclass(frozen=True)
class Decision:
    """A rule's answer. Give `weights`, or a `value`, or both.

    Attributes:
        weights: One for each update, none negative. They need not sum to 1. Alone, they make the
            aggregate their weighted mean. Beside a `value`, they are only reported.
        value: The aggregate, as d values.
        state: What the rule is to be given in the next round. For checkpoints to hold it, it must
            be made of arrays, numbers, strings and None, in lists, tuples, sets and dicts.

    Examples:
        >>> Decision(weights=[1, 1, 0], state={"rounds": 1})
        Decision(weights=[1, 1, 0], value=None, state={'rounds': 1})
    """

    weights: Any = None
    _: KW_ONLY
    value: Any = None
    state: Any = None
    _spectral_norm: float | None = field(default=None, repr=False)  # A solver knows it already.
    _has_weights: bool = field(default=True, repr=False)
    _scale: float = field(default=1.0, repr=False)  # Clipping shortens the weighted mean by this.
    _anchor: Array | None = field(default=None, repr=False)  # the weights without history


class Rule(DeprecatedNames, ABC):
    """A way to combine updates of which some are hostile. Subclass it, and write `combine`.

    Attributes:
        needs_coordinates: Set it to False if the rule reads no more of the updates than their
            `distances`, and gives only weights. It then runs on shards and in the all-reduce too.
        takes_reference: Set it to True if the rule reads `round.reference`.

    Examples:
        >>> import fedrobust as fr
        >>> class Medoid(Rule):
        ...     needs_coordinates = False
        ...
        ...     def combine(self, round, state):
        ...         scores = np.median(round.distances, axis=1)
        ...         return Decision(weights=scores == scores.min())
        >>> fr.aggregate([[1.0], [2.0], [3.0], [90.0]], byzantine=1, rule=Medoid()).value
        array([2.])
    """

    needs_coordinates: ClassVar[bool] = True
    takes_reference: ClassVar[bool] = False
    # Whether buckets="auto" may group clients. A classical rule would no longer be itself.
    _allows_auto_buckets: ClassVar[bool] = False
    _needs_reference: ClassVar[bool] = False
    _reads_previous: ClassVar[bool] = False  # whether it starts from its last aggregate

    @abstractmethod
    def combine(self, round: Round, state: Any) -> Decision:
        """Decide one round.

        Args:
            round: The finite updates, and the budget.
            state: What the last `Decision` held, or None in the first round. Leave it as it is.

        Returns:
            The weights or the aggregate, and the next state.
        """

    def least_updates(self, byzantine: int) -> int:
        """Say how large a round must be. Override it if the rule needs more than 2f + 1.

        Args:
            byzantine: The number of attackers to withstand.

        Returns:
            The fewest updates that it takes.
        """
        return 2 * byzantine + 1

    @property
    def _needs_exact_distances(self) -> bool:
        """Whether distances between the updates define it, so that a sketch would change it."""
        return True


def cosines(rows: Array) -> Array:
    """Return the cosines between finite rows of any size. They are 0 for a row of zeros."""
    peaks = np.abs(rows).max(axis=1, keepdims=True)
    scaled = rows / np.where(peaks, peaks, 1)
    products = (scaled @ scaled.T).astype(float)
    lengths = np.sqrt(products.diagonal()).clip(min=1)
    return np.asarray((products / lengths / lengths[:, None]).clip(-1, 1))


def decide(rule: Rule, round: Round, state: Any) -> Decision:
    """Run a rule, which may be a user's. The weights come back checked, and summing to 1."""
    name = getattr(rule, "__name__", type(rule).__name__)
    decision = rule.combine(round, state)
    if not isinstance(decision, Decision) or (decision.weights is None and decision.value is None):
        raise TypeError(f"{name}.combine must return a Decision with weights or a value")
    weights = _checked_weights(decision.weights, round, name)
    value = None if decision.value is None else _checked_value(decision.value, round, name)
    has_weights = decision.weights is not None and decision._has_weights
    return replace(decision, weights=weights, value=value, _has_weights=has_weights)


def _checked_weights(given: Any, round: Round, name: str) -> Array:
    weights = np.ones(round.size) if given is None else _numbers(given).astype(float)
    if weights.shape != (round.size,):
        raise ValueError(
            f"{name} must give {round.size} weights in the order of round.ids, but gave shape "
            f"{weights.shape}; an aggregate goes in Decision(value=...)"
        )
    if not (weights.min() >= 0 and 0 < weights.sum() < np.inf):
        raise ValueError(f"{name} must give finite, non-negative weights that are not all 0")
    total = weights.sum()
    return weights if abs(total - 1) < 1e-12 else weights / total


def _numbers(given: Any) -> Array:
    """Return real numbers as an array, and anything else as an array of no shape."""
    with suppress(TypeError, ValueError):
        array = np.asarray(given)
        if array.dtype.kind in "biuf":
            return array
    return np.zeros(())


def _checked_value(given: Any, round: Round, name: str) -> Array:
    rows = round._coordinates.rows
    value = _numbers(given)
    if value.shape != (rows.dimension,):
        raise ValueError(
            f"{name} must give {rows.dimension} numbers, one for each column, but gave "
            f"{type(given).__name__} of shape {value.shape}"
        )
    if not np.isfinite(value).all():
        raise ValueError(f"{name} gave NaN or infinity, though every update was finite")
    return value.astype(np.result_type(value, rows.dtype))  # A copy: it may be the state too.


def equal_weights(chosen: Array, size: int) -> Decision:
    return Decision(np.bincount(chosen, minlength=size) / len(chosen))


def restricted(round: Round, chosen: Array) -> Round:
    """Return the round with only the updates that a mask has `chosen`, and the same budget."""
    if chosen.all():
        return round
    places = np.cumsum(chosen) - 1

    def rows() -> dict[ClientId, int | None]:
        moved: dict[ClientId, int | None] = {}
        for client, row in round._rows().items():
            moved[client] = int(places[row]) if row is not None and chosen[row] else None
        return moved

    points = round.points.select(chosen)
    return replace(round, points=points, counts=round.counts[chosen], _rows=rows)


def expanded(decision: Decision, chosen: Array) -> Decision:
    """Turn a decision on the updates that a mask has `chosen` into one on all of them."""

    def padded(weights: Array) -> Array:
        everyone = np.zeros(len(chosen))
        everyone[chosen] = weights
        return everyone

    anchor = None if decision._anchor is None else padded(decision._anchor)
    return replace(decision, weights=padded(decision.weights), _anchor=anchor)
