"""Clients that are known to be honest. They vote with the rest, and keep their weight."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from fedrobust.geometry import Array
from fedrobust.rules.rule import ClientId, Decision, Round, Rule, expanded, restricted

_UNUSUAL = 1.5  # times the median distance


def checked_id(client_id: object, name: str = "client_id") -> ClientId:
    if isinstance(client_id, str):
        return str(client_id)
    if isinstance(client_id, bool) or not isinstance(client_id, Integral):
        raise TypeError(f"{name} must be an int or a string, got {type(client_id).__name__}")
    return int(client_id)


def check_trusted(trusted: Any, size: int | None = None) -> frozenset[ClientId]:
    """Return the ids. With a `size`, they are indices among that many updates."""
    if trusted is None:
        return frozenset()
    if isinstance(trusted, str | bytes) or not isinstance(trusted, Iterable):
        raise TypeError(f"trusted must be a list or set of clients, such as [{trusted!r}]")
    clients = frozenset(checked_id(client, "each trusted client") for client in trusted)
    if size is not None and (strays := [c for c in clients if c not in range(size)]):
        raise ValueError(f"trusted must hold indices from 0 to {size - 1}, got {strays[0]!r}")
    return clients


def decide_trusting(
    decide: Callable[[Round], Decision], rule: Rule, round: Round, is_trusted: Array
) -> Decision:
    """Let the rule share out the others' weight. Whatever they lose goes to the trusted."""
    if not is_trusted.any():
        return decide(round)
    prior, heads = round.counts / round.counts.sum(), round.counts.copy()
    # One that outweighed the rest would count as the attacker's heaviest, and use up the budget.
    heads[is_trusted] = np.minimum(heads[is_trusted], heads.max(where=~is_trusted, initial=1))
    voters = _voters(rule, round, is_trusted)
    decision = expanded(decide(restricted(replace(round, counts=heads), voters)), voters)
    own, allotted = prior * is_trusted, prior[~is_trusted].sum()
    if decision.value is not None:
        value = allotted * decision.value + round.points.mean(own)
        return replace(decision, weights=allotted * decision.weights + own, value=value)
    others = decision.weights * ~is_trusted
    if others.any():
        others *= allotted / max(others.sum(), heads[~is_trusted].sum() / heads[voters].sum())
    weights = others + own / own.sum() * (1 - others.sum())
    return replace(decision, weights=weights, _spectral_norm=None)


def _voters(rule: Rule, round: Round, is_trusted: Array) -> Array:
    """A rule would spend its budget on an unusual trusted client, so it does not see those."""
    voters = np.ones(round.size, bool)
    if round.byzantine:
        squares = round.points.distances_from_core(round.honest)
        unusual = np.flatnonzero(is_trusted & (squares / _UNUSUAL**2 > np.median(squares)))
        spare = round.size - rule.least_updates(round.byzantine)
        voters[unusual[np.argsort(-squares[unusual])][:spare]] = False
    return voters
