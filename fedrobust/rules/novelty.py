"""Shutting out far updates that point where no near update does."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.checks import check_real
from fedrobust.geometry import Array
from fedrobust.rules.history import can_follow, offsets_from
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision
from fedrobust.rules.steps import Rest, Reweighing


@dataclass(frozen=True)
class DropNovel(Reweighing):
    """A step that takes all weight from far updates with a direction of their own.

    `History` leaves a far client a small say, which is enough for a backdoor. But rare classes lie
    along directions that other clients share in part. So for each of the f farthest offsets, this
    measures its novel part: what no mixture of the other n - f explains. Lengths are in radii, as
    in `History`, and the step sits out wherever that does.

    Args:
        push: An update goes if its novel part's length, times the number that are alike, is more.
            Unless those take up over half of the budget, and are at least three, the novel part
            must also be like the whole offset.
        alike: The cosine above which two vectors are alike.
        unusual: Novel parts this many times as long as any near update's go too, if they take up
            over half of the budget, and are at least three.

    Raises:
        ValueError: If a setting is out of its range.

    Examples:
        >>> import fedrobust as fr
        >>> rule = fr.rules.chain(DropNovel(), "mean")
        >>> aggregator = fr.Aggregator([0.0, 0.0], byzantine=1, rule=rule)
        >>> for _ in range(2):
        ...     for client, update in enumerate([[0, 9], [-1, 0], [1, 0], [0, 0], [0, 0]]):
        ...         receipt = aggregator.submit(client, update)
        ...     print(aggregator.close_round().weights[0].round(2))
        0.2
        0.0
    """

    push: float = 2.0
    alike: float = 0.7
    unusual: float = 1.25

    _needs_history = True

    def __post_init__(self) -> None:
        check_real("push", self.push, above=0)
        check_real("alike", self.alike, above=0, most=1)
        check_real("unusual", self.unusual, least=1)

    def combine(self, round: Round, rest: Rest, state: Any) -> Decision:
        weights = self._weights_of(rest(round))
        is_active = round.number > 0 and can_follow(round)
        found = offsets_from(round, weights) if is_active else None
        if found is None:
            return Decision(weights)
        offsets, _ = found
        order = np.argsort(np.linalg.norm(offsets, axis=1))
        near, far = np.split(order, [round.honest])
        products, usual = novel_products(offsets[far], offsets[near])

        lengths = np.sqrt(np.maximum(products.diagonal(), 0))
        allies = np.count_nonzero(products >= self.alike * np.outer(lengths, lengths), axis=1)
        # One or two with rare classes are usual among honest clients, but are partly explained.
        few = max(round.byzantine / 2, 2)
        is_mostly_novel = lengths >= self.alike * np.linalg.norm(offsets[far], axis=1)
        is_novel = (allies * lengths > self.push) & (is_mostly_novel | (allies > few))
        is_unusual = lengths > max(self.unusual * usual, 1)
        if np.count_nonzero(is_unusual) > few:
            is_novel |= is_unusual
        kept = weights.copy()
        kept[far[is_novel]] = 0
        return Decision(kept if kept.any() else weights)


def novel_products(far: Array, near: Array) -> tuple[Array, float]:
    """Return the inner products of the far points' novel parts, and the longest near one's length.

    A novel part is the residual of a ridge regression on the near points, with coefficients that
    sum to 1. That of a near point leaves the point itself out.
    """
    size = len(near)
    ridge = 1 / size
    centre = near.mean(axis=0)
    near = near - centre
    far = far - centre
    inverse = np.linalg.inv(near @ near.T + ridge * np.eye(size))
    across = far @ near.T
    products = far @ far.T - across @ inverse @ across.T
    # The centre takes one direction, along which the inverse is 1 / ridge.
    least_precision = inverse.diagonal().min() - 1 / (ridge * size)
    return products, math.sqrt(max(1 / least_precision - ridge, 0))
