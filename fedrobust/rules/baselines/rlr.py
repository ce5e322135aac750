"""The robust learning rate."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.checks import check_real
from fedrobust.rules.round import Round
from fedrobust.rules.rule import Decision, Rule


@dataclass(frozen=True)
class RLR(Rule):
    """The mean, reversed wherever too few updates agree on a sign (Ozdayi et al., 2021).

    It does not limit lengths, so one update can move it anywhere; "clip+rlr" mends that.

    Args:
        threshold: The size that a coordinate's sum of signs must reach, as a share of the updates.

    Raises:
        ValueError: If the threshold is not from 0 to 1.

    Examples:
        >>> import fedrobust as fr
        >>> fr.aggregate([[1.0, 4.0], [2.0, -1.0], [3.0, 3.0]], byzantine=1, rule=RLR()).value
        array([ 2., -2.])
    """

    threshold: float = 0.4

    def __post_init__(self) -> None:
        check_real("threshold", self.threshold, least=0, most=1)

    def combine(self, round: Round, state: Any) -> Decision:
        weights = round.counts / round.counts.sum()
        agreement = np.abs(np.sign(round.updates).sum(axis=0)) / round.size
        mean = round.weighted_sum(weights)
        return Decision(weights, value=np.where(agreement < self.threshold - 1e-6, -mean, mean))
