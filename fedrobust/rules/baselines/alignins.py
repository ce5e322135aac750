"""AlignIns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.checks import check_real
from fedrobust.geometry import Array
from fedrobust.rules.baselines.clip_noise import clipped_mean
from fedrobust.rules.round import Round, cosines
from fedrobust.rules.rule import Decision, Rule


@dataclass(frozen=True)
class AlignIns(Rule):
    """The clipped mean of the updates whose directions are usual in two ways (Xu et al., 2025).

    One score is an update's cosine with the global weights. The other is the share of its largest
    coordinates that have the majority's sign. If no update is usual in both, the least unusual one
    is taken. The lab knows the global weights, and so does an adapter whose nodes send whole
    models. Elsewhere, pass them as `reference`.

    Args:
        share: The share of an update's coordinates that count as its largest.
        deviations: How many standard deviations from the median a usual score may lie.

    Raises:
        ValueError: If a setting is out of its range.

    Examples:
        >>> import fedrobust as fr
        >>> updates = [[2.0, 1.0], [2.0, 1.0], [-90.0, 5.0]]
        >>> fr.aggregate(updates, byzantine=1, rule=AlignIns(), reference=[1.0, 0.0]).value
        array([2., 1.])
    """

    share: float = 0.3
    deviations: float = 1.0

    takes_reference = True

    def __post_init__(self) -> None:
        check_real("share", self.share, above=0, most=1)
        check_real("deviations", self.deviations, above=0)

    def combine(self, round: Round, state: Any) -> Decision:
        model = round.reference if round.model is None else round.model
        if model is None:
            raise ValueError(
                "alignins needs the global weights; pass finite ones as reference=, or in NVFlare "
                "let the sites send whole models"
            )
        updates = round.updates
        with_model = cosines(np.vstack([model, updates]))[0, 1:]

        largest = max(int(self.share * updates.shape[1]), 1)
        places = np.argpartition(-np.abs(updates), largest - 1, axis=1)[:, :largest]
        signs = np.sign(updates)
        agrees = signs == np.sign(signs.sum(axis=0))
        with_majority = np.take_along_axis(agrees, places, axis=1).mean(axis=1)

        oddness = np.maximum(_deviations(with_model), _deviations(with_majority))
        chosen = oddness <= max(self.deviations, oddness.min())
        lengths = np.sort(round.lengths[chosen]).clip(max=np.finfo(float).max)
        median = lengths[(len(lengths) - 1) // 2] / 2 + lengths[len(lengths) // 2] / 2
        return clipped_mean(round, chosen, float(median), noise=0)


def _deviations(scores: Array) -> Array:
    return np.asarray(np.abs(scores - np.median(scores)) / (scores.std() or 1))
