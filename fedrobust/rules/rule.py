"""What a rule is: a round and a state go in, and weights or a value and the next state come out."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rules.deprecated import DeprecatedNames
from fedrobust.rules.round import Round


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


class Unweighed(Decision):
    """The decision of a rule that gave only a value. Its weights are merely equal."""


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


def decide(rule: Rule, round: Round, state: Any) -> Decision:
    """Run a rule, which may be a user's. The weights come back checked, and summing to 1."""
    name = getattr(rule, "__name__", type(rule).__name__)
    return checked(rule.combine(round, state), round, name)


def checked(decision: Any, round: Round, name: str) -> Decision:
    if not isinstance(decision, Decision) or (decision.weights is None and decision.value is None):
        raise TypeError(f"{name}.combine must return a Decision with weights or a value")
    weights = _checked_weights(decision.weights, round, name)
    value = None if decision.value is None else _checked_value(decision.value, round, name)
    if decision.weights is None:
        return Unweighed(weights, value=value, state=decision.state)
    return replace(decision, weights=weights, value=value)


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


def expanded(decision: Decision, chosen: Array) -> Decision:
    """Turn a decision on the updates that a mask has `chosen` into one on all of them."""
    weights = np.zeros(len(chosen))
    weights[chosen] = decision.weights
    return replace(decision, weights=weights)
