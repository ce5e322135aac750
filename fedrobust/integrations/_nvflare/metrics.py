"""The sites' metrics, averaged by NVFlare's own code, without what f sites could break it with.

A metric's type, dtype and shape carry over to its mean, which the workflow compares with a target
and sends to every site. So a form passes as it is only if more than f sites use it.
"""

import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np
from nvflare.app_common.aggregators.weighted_aggregation_helper import filter_aggregatable_metrics

from fedrobust.geometry import Array
from fedrobust.integrations._defence import Reply
from fedrobust.integrations._metrics import Claims, credible
from fedrobust.integrations._nvflare.average import numbers_in, plain_average
from fedrobust.rounds.warnings import listed
from fedrobust.updates.tensors import as_tensor, is_real, is_tensor
from fedrobust.updates.tree import describe

_TRAITS = ("dtype", "shape", "device", "layout", "requires_grad")


def mean_metrics(claims: Claims, attackers: int) -> tuple[dict[Any, Any], list[str]]:
    """Return each metric's weighted mean, and warnings. A site without metrics claims None."""
    reported = {site: claim for site, claim in claims.items() if claim.content is not None}
    if not attackers and len(reported) < len(claims):  # as in FedAvg
        return {}, []
    by_key: dict[Any, Claims] = defaultdict(dict)
    for site, (count, metrics) in credible(reported, attackers).items():
        for key, value in metrics.items():
            by_key[key][site] = Reply(count, value)

    means = {}
    skipped = []
    incomplete = []
    for key, values in by_key.items():
        name = describe((key,)).replace("update", "metrics", 1)
        numeric = {site: own for site, own in values.items() if _is_averaged(own.content)}
        if not numeric:
            skipped.append(name)
            continue
        mean, counted = _finite_mean(_conforming(numeric, attackers), attackers)
        if counted:
            means[key] = mean
        left_out = [repr(site) for site in values if site not in counted]
        if left_out:
            incomplete.append(f"{name} of {listed(left_out)}")

    said = []
    if skipped:
        said.append(f"Some metrics are of a type that NVFlare does not average: {listed(skipped)}.")
    if incomplete:
        said.append(
            f"Some metrics were left out: {listed(incomplete)}. They are not finite, or too few "
            f"sites report them in that type and shape."
        )
    return means, said


def _is_averaged(value: Any) -> bool:
    try:
        with np.errstate(all="ignore"):
            return bool(filter_aggregatable_metrics({"": value}))
    except Exception:  # NVFlare tries arithmetic on it, which may raise anything.
        return False


def _conforming(values: Claims, attackers: int) -> Claims:
    """Return the values of a common form, and after them those that can safely be added to these.

    The rest must be real, and of a shape that more than f sites use. If no shape is that common,
    only single numbers pass.
    """
    forms = Counter(_form(own.content) for own in values.values())
    common = {site: own for site, own in values.items() if forms[_form(own.content)] > attackers}
    arrays = {site: numbers_in(own.content) for site, own in values.items()}
    real = {site: own for site, own in arrays.items() if own is not None and is_real(own.dtype)}
    votes = Counter(array.shape for array in real.values())
    shapes = [shape for shape, voters in votes.items() if voters > attackers] or [()]
    like = next((own.content for own in common.values()), None)

    converted: Claims = {}
    for site, array in real.items():
        if site in common or array.shape not in shapes:
            continue
        converted[site] = Reply(values[site].examples, _addable_to(like, array))
    return common | converted


def _addable_to(like: Any, array: Array) -> Any:
    with np.errstate(all="ignore"):
        array = array.astype(np.float64)
    if not array.ndim:
        return float(array)
    return as_tensor(array, like.device) if is_tensor(like) else array


def _form(value: Any) -> tuple[Any, ...]:
    return type(value), *(str(getattr(value, trait, None)) for trait in _TRAITS)


def _finite_mean(values: Claims, attackers: int) -> tuple[Any, Claims]:
    """Return the mean and its terms, without up to f of the largest if that makes it finite."""
    whole = _mean(values)
    if _is_finite(whole):
        return whole, values
    rest = dict(values)
    largest_first = sorted(values, key=lambda site: _size(values[site]), reverse=True)
    for site in largest_first[:attackers]:
        del rest[site]
        mean = _mean(rest)
        if _is_finite(mean) or not rest:
            return mean, rest
    if whole is not None:  # Honest sites have such values too, as for a class that nobody holds.
        return whole, values
    # NVFlare cannot add up these forms, so the most frequent one stands for all.
    votes = Counter(_form(own.content) for own in values.values())
    usual = max(votes, key=votes.__getitem__, default=None)
    alike = {site: own for site, own in values.items() if _form(own.content) == usual}
    mean = _mean(alike)
    return mean, {} if mean is None else alike


def _mean(values: Claims) -> Any:
    means = plain_average(Reply(count, {"": value}) for count, value in values.values())
    return means[""] if means else None


def _is_finite(mean: Any) -> bool:
    array = numbers_in(mean)
    return mean is not None and (array is None or bool(np.isfinite(array).all()))


def _size(value: Reply) -> float:
    """Return the most that a value adds to a weighted sum. NaN counts as infinity."""
    array = numbers_in(_mean({"": value}))  # Its weight may overflow its dtype.
    if array is None or not np.isfinite(array).all():
        return math.inf
    with np.errstate(all="ignore"):
        return float(np.abs(array.astype(np.complex128)).max(initial=1.0) * value.examples)
