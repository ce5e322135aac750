"""FoolsGold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.checks import check_whole
from fedrobust.rules.round import Round, cosines
from fedrobust.rules.rule import Decision, Rule


@dataclass(frozen=True)
class FoolsGold(Rule):
    """Weights that fall as a client's summed updates resemble another's (Fung et al., 2020).

    Its state is those sums, by id. If every weight comes to 0, they are equal.

    Args:
        remembered: The most absent clients whose sums are kept.

    Raises:
        ValueError: If that is not a whole number of at least 0.

    Examples:
        >>> import fedrobust as fr
        >>> updates = [[1.0, 0.0], [0.0, 1.0], [-5.0, -5.0], [-5.0, -5.0]]
        >>> fr.aggregate(updates, byzantine=1, rule=FoolsGold()).value.round(2)
        array([0.5, 0.5])
    """

    remembered: int = 512

    def __post_init__(self) -> None:
        check_whole("remembered", self.remembered, least=0)

    def combine(self, round: Round, state: Any) -> Decision:
        past = dict(state or {})
        largest = np.finfo(round.updates.dtype).max
        with np.errstate(over="ignore"):
            sums = {
                client: (past.pop(client, 0) + update).clip(-largest, largest)
                for client, update in zip(round.ids, round.updates, strict=True)
            }
        alike = cosines(np.array(list(sums.values())))
        np.fill_diagonal(alike, 0)
        most = alike.max(axis=1)
        alike *= np.divide(most[:, None], most, out=np.ones_like(alike), where=most[:, None] < most)
        trust = (1 - alike.max(axis=1)).clip(0, 1)
        if trust.max() > 1e-6:
            trust = np.minimum(trust / trust.max(), 0.99)
        else:
            trust = np.full(round.size, 0.5)
        with np.errstate(divide="ignore"):
            weights = (np.log(trust / (1 - trust)) + 0.5).clip(0, 1)
        absent = dict(list(past.items())[: self.remembered])
        return Decision(weights, state=sums | absent)
