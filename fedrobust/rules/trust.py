"""Clients that are known to be honest. They vote with the rest, and keep their weight."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fedrobust.checks import check_real
from fedrobust.geometry import Array
from fedrobust.rules.round import Round, restricted
from fedrobust.rules.rule import Decision, expanded
from fedrobust.rules.steps import Rest, Reweighing


@dataclass(frozen=True)
class Trust(Reweighing):
    """A step that gives the clients in `trusted=` their whole shares of the counts.

    That option puts it at the start of any chain that lacks it.

    Args:
        unusual: A trusted client that is this many times the median distance out is hidden from
            the rest of the chain, which would spend its budget there.

    Raises:
        ValueError: If that is below 1.

    Examples:
        >>> import fedrobust as fr
        >>> fr.Aggregator(0.0, byzantine=1, rule="median", trusted=["hq"]).rule
        chain(
            Trust(unusual=1.5),
            Median(),
        )
    """

    unusual: float = 1.5

    def __post_init__(self) -> None:
        check_real("unusual", self.unusual, least=1)

    def combine(self, round: Round, rest: Rest, state: Any) -> Decision:
        is_trusted = round.trusted
        if not is_trusted.any() or round._is_trust_applied:
            return rest(round)
        # The rule would take a heavier one for an attacker's, and spend the whole budget on it.
        heaviest = round.counts.max(where=~is_trusted, initial=1)
        votes = np.where(is_trusted, np.minimum(round.counts, heaviest), round.counts)
        is_shown = self._shown(round, rest.least_updates(round.byzantine))
        shown = restricted(replace(round, counts=votes, _is_trust_applied=True), is_shown)
        decision = rest(shown)
        if decision.value is not None and _is_plain_mean(decision, shown):
            decision = replace(decision, value=None)
        decision = expanded(decision, is_shown)

        shares = round.counts / round.counts.sum()
        own = shares * is_trusted
        left = shares[~is_trusted].sum()
        if decision.value is not None:
            value = left * decision.value + round.points.mean(own)
            return replace(decision, weights=left * decision.weights + own, value=value)
        # Whatever the others lost as a group goes to the trusted.
        others = decision.weights * ~is_trusted
        if others.any():
            unsuspected = votes[~is_trusted].sum() / votes[is_shown].sum()
            others *= left / max(others.sum(), unsuspected)
        return replace(decision, weights=others + own / own.sum() * (1 - others.sum()))

    def _shown(self, round: Round, least: int) -> Array:
        """Leave out the unusual trusted clients, as far as `least` updates remain."""
        is_shown = np.ones(round.size, bool)
        if not round.byzantine:
            return is_shown
        squares = round.points.distances_from_core(round.honest)
        unusual = np.flatnonzero(round.trusted & (squares / self.unusual**2 > np.median(squares)))
        farthest_first = unusual[np.argsort(-squares[unusual])]
        is_shown[farthest_first[: max(round.size - least, 0)]] = False
        return is_shown


def _is_plain_mean(decision: Decision, round: Round) -> bool:
    """A chain that a user's rule holds may have spelt out what its weights say."""
    return np.array_equal(decision.value, round.points.mean(decision.weights))
