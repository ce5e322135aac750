"""What a rule sees of a round."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from fedrobust.caching import cached_property
from fedrobust.checks import CodedWarning
from fedrobust.geometry import Array, Points
from fedrobust.geometry.bands import band_lengths

ClientId: TypeAlias = int | str

_REFERENCE_OUT_OF_REACH = CodedWarning(
    "reference_skipped",
    "The reference sat out: an earlier step has left only distances between the updates. Put "
    "FollowReference before that step.",
)


@dataclass(frozen=True)
class Round:
    """What a rule sees: n finite updates of d values each. Each view is computed on first use.

    Attributes:
        counts: The samples behind each update, capped, and scaled so that a client has at most 1.
        byzantine: How many of the updates may be hostile (f).
        rng: The only source of randomness that a rule should use.
        reference: The server's own update as d values, if it gave one that is finite.
        model: The global model as d values, in Flower, in NVFlare and in a scenario.
        claimed_counts: The counts as the clients gave them, which attackers may have made up.
        edges: Where each of the model's arrays starts among the d values, and then d.
        number: The round's number, counted from 0.
        staleness: How many rounds old each update's model was. A bucket has its members' mean.
        trusted: Whether each update is that of a client named in `trusted=`.
        loss_after: In a scenario with `reference_samples`, a function from an update to the loss
            on those samples once the model has taken it. Otherwise None.

    Examples:
        >>> import fedrobust as fr
        >>> class Shortest(fr.rules.Rule):
        ...     def combine(self, round, state):
        ...         print(round.size, round.honest, round.lengths)
        ...         return fr.rules.Decision(round.lengths == round.lengths.min())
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
    edges: Sequence[int] = field(default=(), repr=False)
    claimed_counts: Any = field(default=None, repr=False)
    number: int = 0
    staleness: Any = field(default=None, repr=False)
    trusted: Any = field(default=None, repr=False)
    loss_after: Callable[[Array], float] | None = field(default=None, repr=False)
    _to_reference: Callable[[], Array | None] | None = field(default=None, repr=False)
    _band_lengths: Callable[[], Array] | None = field(default=None, repr=False)
    _is_bucketed: bool = field(default=False, repr=False)
    # These two reach the steps that a user's rule holds out of sight.
    _has_history: bool = field(default=True, repr=False)
    _is_trust_applied: bool = field(default=False, repr=False)
    _warnings: list[CodedWarning] = field(default_factory=list, repr=False)

    def __post_init__(self) -> None:
        if self.claimed_counts is None:
            object.__setattr__(self, "claimed_counts", self.counts)
        if self.staleness is None:
            object.__setattr__(self, "staleness", np.zeros(self.size))
        if self.trusted is None:
            object.__setattr__(self, "trusted", np.zeros(self.size, bool))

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

    @cached_property
    def distances_to_reference(self) -> Array | None:
        """Each update's distance from the server's own, or None if there is none to use."""
        return self._to_reference() if self._to_reference else None

    def warn(self, sentence: str) -> None:
        """Add a sentence to the result's warnings, and so to the job's log.

        Args:
            sentence: What is amiss, then a colon and what to do about it. Its code is "rule".
        """
        warning = sentence if isinstance(sentence, CodedWarning) else CodedWarning("rule", sentence)
        if warning not in self._warnings:
            self._warnings.append(warning)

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

    @cached_property
    def _solved(self) -> dict[object, Array]:
        """Each solver's weights, since several steps ask for them."""
        return {}

    @property
    def _coordinates(self) -> Points:
        if not self.points.has_coordinates:
            raise ValueError("shards share only distances, and this rule read more than those")
        return self.points


def cosines(rows: Array) -> Array:
    """Return the cosines between finite rows of any size. They are 0 for a row of zeros."""
    peaks = np.abs(rows).max(axis=1, keepdims=True)
    scaled = rows / np.where(peaks, peaks, 1)
    products = (scaled @ scaled.T).astype(float)
    lengths = np.sqrt(products.diagonal()).clip(min=1)
    return np.asarray((products / lengths / lengths[:, None]).clip(-1, 1))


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

    lengths = round._band_lengths

    def to_reference() -> Array | None:
        distances = round.distances_to_reference
        return None if distances is None else distances[chosen]

    return replace(
        round,
        points=round.points.select(chosen),
        counts=round.counts[chosen],
        claimed_counts=round.claimed_counts[chosen],
        staleness=round.staleness[chosen],
        trusted=round.trusted[chosen],
        _rows=rows,
        _to_reference=round._to_reference and to_reference,
        _band_lengths=lengths and (lambda: lengths()[:, chosen]),
    )


def moved(round: Round, points: Points, **changes: Any) -> Round:
    """Return the round in which the updates are these other points."""

    def to_reference() -> Array | None:
        if round.reference is not None and points.has_coordinates:
            return points.distances_to(round.reference)
        round.warn(_REFERENCE_OUT_OF_REACH)
        return None

    return replace(
        round,
        points=points,
        _to_reference=round._to_reference and to_reference,
        _band_lengths=partial(band_lengths, points, None) if points.has_coordinates else None,
        **changes,
    )
