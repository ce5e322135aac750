"""Combining the nodes' metrics as their host would, unless some reply makes that fail."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from fedrobust.integrations._defence import Reply
from fedrobust.rules.round import ClientId

Claims: TypeAlias = dict[ClientId, Reply]
Combine: TypeAlias = Callable[[Claims], Mapping[str, Any]]

_ABSURD = 1e6  # times a count that an honest node has matched


def credible(claims: Claims, attackers: int) -> Claims:
    """Drop the claims without a usable count, and cut down the absurd counts.

    A tighter cap would falsify honest metrics, and gain nothing: a liar can inflate the value.
    """
    claims = {node: claim for node, claim in claims.items() if _is_count(claim.examples)}
    counts = sorted((count for count, _ in claims.values() if count), reverse=True)
    if not counts:
        return {}
    matched = counts[min(attackers, len(counts) - 1)]
    return {
        node: Reply(matched if attackers and count > _ABSURD * matched else count, metrics)
        for node, (count, metrics) in claims.items()
    }


def combined(claims: Claims, attackers: int, combine: Combine) -> tuple[dict[str, Any], list[str]]:
    """Return what `combine` makes of the claims, or of as much as it can take, and warnings."""
    errors: list[Exception] = []

    def attempt(some: Claims) -> dict[str, Any] | None:
        try:
            return dict(combine(some)) if some else None
        except Exception as error:  # The user's function meets the nodes' values.
            errors.append(error)
            return None

    def best(some: Claims) -> dict[str, Any]:
        found = attempt(some)
        if found is not None:
            return found
        return (attempt(usual(some)) or {}) | (attempt(_common(some)) or {})

    found = best(claims)
    said = []
    if errors:
        kept = {node: len(metrics) for node, (_, metrics) in usual(claims).items()}
        odd = [node for node, (_, metrics) in claims.items() if kept.get(node) != len(metrics)]
        message = f"Some metrics were left out: combining them raised {errors[0]!r}."
        if odd:
            message += f" Those of {odd} differ from most in their keys or types."
        said.append(message)
    for key in [key for key, value in found.items() if not _is_finite(value)]:
        spoilt = [
            node
            for node, (_, own) in claims.items()
            if not all(map(_is_finite, [own[key]] if key in own else own.values()))
        ]
        if 0 < len(spoilt) <= attackers:
            found[key] = best({n: c for n, c in claims.items() if n not in spoilt}).get(
                key, math.nan
            )
            said.append(f"Some metrics are not finite: {key!r} leaves out {spoilt}.")
    return found, said


def usual(claims: Claims) -> Claims:
    """Return the metrics that most nodes report in one form, from the nodes that have them all."""
    forms = {node: _forms(metrics) for node, (_, metrics) in claims.items()}
    votes = Counter(form for own in forms.values() for form in own)
    wanted = {form for form, voters in votes.items() if 2 * voters > len(claims)}
    return _only({n: c for n, c in claims.items() if wanted <= forms[n]}, wanted)


def weighted_means(claims: Claims) -> dict[str, float]:
    """Average each number over the nodes that report it."""
    pairs = defaultdict(list)
    for count, metrics in claims.values():
        for key, value in metrics.items():
            if isinstance(value, Real) and count:
                with suppress(OverflowError):
                    pairs[key].append((count, float(value)))
    return {k: sum(n * x for n, x in own) / sum(n for n, _ in own) for k, own in pairs.items()}


def _common(claims: Claims) -> Claims:
    forms = [_forms(metrics) for _, metrics in claims.values()]
    return _only(claims, set.intersection(*forms) if forms else set())


def _only(claims: Claims, forms: set[tuple[str, Any]]) -> Claims:
    keys = {key for key, _ in forms}
    return {
        node: Reply(count, {key: value for key, value in metrics.items() if key in keys})
        for node, (count, metrics) in claims.items()
    }


def _forms(metrics: Mapping[str, Any]) -> set[tuple[str, Any]]:
    def form(value: Any) -> Any:
        if isinstance(value, list):
            return len(value), *{form(part) for part in value}
        is_number = isinstance(value, Real) and not (isinstance(value, int) and abs(value) > 2**64)
        return Real if is_number else type(value)

    return {(key, form(value)) for key, value in metrics.items()}


def _is_count(count: Any) -> bool:
    return isinstance(count, Real) and not isinstance(count, bool) and 0 <= count < 1e100  # type: ignore[operator]


def _is_finite(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_finite, value))
    return not isinstance(value, float | np.floating) or math.isfinite(value)
