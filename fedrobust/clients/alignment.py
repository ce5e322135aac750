"""Training on skewed labels as if they were even, so that honest clients' updates agree."""

from collections.abc import Iterable, Mapping, Sequence, ValuesView
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from fedrobust.checks import check_real
from fedrobust.geometry import Array
from fedrobust.updates.tensors import as_array

MOST_CLASSES = 1_000_000
# Both are in even shares, 1 / classes, and were chosen by audits.
_RAREST = 0.02  # A rarer class is drawn as if it had this share, so that one row cannot dominate.
_SMOOTHING = 0.2  # An absent class counts for this much, so that its logit is still held down.
_DOUBT = 3  # Wrong labels may make up much of a class that has up to so many times their share.
_MEMORABLE = 500  # rows, times the noise. A model learns so few by heart, wrong labels and all.
NOISE = 0.1
MOST_NOISE = 1 / _DOUBT


@dataclass(frozen=True, eq=False)
class LabelAlignment:
    """How one client should train. `align_labels` has an example.

    Attributes:
        sample_weights: One for each row, summing to 1. Draw the batches by them, with replacement.
        logit_offsets: One float32 for each class. Add them to the logits, in training only.
    """

    sample_weights: Array
    logit_offsets: Array


def align_labels(
    labels: Any, *, classes: int | Sequence[Any] | Mapping[Any, int], noise: float = NOISE
) -> LabelAlignment:
    """Work out, from a client's own labels, how to train towards the optimum that all share.

    An attacker's room is the honest clients' spread, and skewed labels cause most of that. The
    weights even out the classes that the client has. The offsets (Menon et al., 2021) keep it from
    teaching the model that the others are rare. Nothing is sent to anyone.

    The trained model takes the classes to be equally common; see `prior_offsets` if they are not.

    Args:
        labels: The class of each of the client's rows, as a list, array or tensor.
        classes: How many classes the whole task has, if the labels count from 0. For any other
            labels, such as text, list every class in the order of the model's outputs, or give
            each one's number in a dict.
        noise: The greatest share of the labels that may be wrong. A class so small that wrong
            labels could explain it is not evened out in full. Pass 0 if all are surely right.

    Returns:
        A weight for each row, and an offset for each class.

    Raises:
        ValueError: If there are no labels, or one is not among the classes.
        TypeError: If `classes` is neither a whole number nor a list.

    Examples:
        >>> own = align_labels(["cat", "cat", "cat", "dog"], classes=["cat", "dog", "fox"])
        >>> own.sample_weights.round(2)
        array([0.17, 0.17, 0.17, 0.5 ])
        >>> own.logit_offsets.round(2)
        array([-0.57, -0.57, -2.71], dtype=float32)
    """
    numbers, size = _numbered(labels, classes)
    check_real("noise", noise, least=0, most=MOST_NOISE)
    counts = np.bincount(numbers, minlength=size)
    explained = noise * counts.max()  # the rows that wrong labels alone could give a class
    doubts = np.zeros(size)
    if noise:
        doubts = np.interp(counts / explained, [1, _DOUBT], [1, 0]) * (counts > 0)
    memorable = noise * _MEMORABLE

    least = np.maximum(explained + doubts * memorable, _RAREST * len(numbers) / size)
    weights = 1 / np.maximum(counts, least.clip(max=counts.max()))[numbers]
    weights /= weights.sum()
    # A class that the loss expects more often than it comes does not have its logit raised.
    expected = np.bincount(numbers, weights, minlength=size) * (1 + (_DOUBT - 1) * doubts)
    smoothing = _SMOOTHING / size + doubts.max() * memorable / 2 / len(numbers)
    return LabelAlignment(weights, np.log(expected + smoothing).astype(np.float32))


def prior_offsets(counts: Any) -> Array:
    """Return what to add to an aligned model's logits at prediction, where classes are uneven.

    Args:
        counts: How common each class is where the model will be used, as counts or as shares.
            List them in the order of the model's outputs, or key them by class number.

    Returns:
        One float32 for each class. A class with a count of 0 gets minus infinity.

    Raises:
        ValueError: If a count is negative or not finite, or all are 0.

    Examples:
        >>> prior_offsets([900, 100]).round(2)
        array([ 0.59, -1.61], dtype=float32)
    """
    shares = as_array(_by_class(counts)).astype(float)
    if shares.ndim != 1 or not (np.isfinite(shares).all() and shares.any() and shares.min() >= 0):
        raise ValueError("counts must hold a finite number, 0 or more, for each class; not all 0")
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(shares / shares.mean()), np.float32)


def _numbered(labels: Any, classes: Any) -> tuple[Array, int]:
    """Return each row's class as a number from 0, and how many classes there are."""
    given = as_array(labels)
    if given.ndim == 0:
        raise TypeError(f"labels must be a list, array or tensor, got a {type(labels).__name__}")
    if given.ndim == 2 and given.shape[1] == 1:
        given = given[:, 0]
    if given.ndim != 1 or not len(given):
        raise ValueError(
            f"labels must hold one class for each row, but has shape {given.shape}; for one-hot "
            f"labels, pass their argmax"
        )
    if getattr(classes, "ndim", None) == 0:
        classes = classes.item()
    if isinstance(classes, Mapping):
        classes = _in_order(classes)
    if isinstance(classes, Integral) and not isinstance(classes, bool):
        return _counted(given, int(classes)), int(classes)
    is_unordered = isinstance(classes, str | bytes | set | frozenset)
    if is_unordered or not isinstance(classes, Iterable):
        raise TypeError(f"classes must be their number, or a list of them all, got {classes!r}")
    names = as_array(classes).tolist() if hasattr(classes, "__array__") else list(classes)
    places = {name: place for place, name in enumerate(names)}
    if len(places) < len(names):
        raise ValueError("classes lists a class twice")
    try:
        return np.array([places[label] for label in given.tolist()]), len(names)
    except KeyError as error:
        raise ValueError(f"the label {error.args[0]!r} is not among the classes") from None


def _in_order(numbers: Mapping[Any, Any]) -> list[Any]:
    """Return the classes of a dict that gives each one's number, as `label2id` does."""
    if set(numbers.values()) != set(range(len(numbers))):
        raise ValueError("as a dict, classes must give each class its own number, from 0 on")
    return sorted(numbers, key=numbers.__getitem__)


def _by_class(counts: Any) -> Any:
    """Counts that come with keys, as from `Counter` or `value_counts`, may be in any order."""
    if not hasattr(counts, "keys"):
        return list(counts) if isinstance(counts, ValuesView) else counts
    keyed = dict(counts)
    if set(keyed) != set(range(len(keyed))):
        raise ValueError(
            "counts with keys must have one for every class's number, from 0 on; or list the "
            "counts in the order of the model's outputs"
        )
    return [keyed[number] for number in range(len(keyed))]


def _counted(labels: Array, classes: int) -> Array:
    if not 1 <= classes <= MOST_CLASSES:
        raise ValueError(f"classes must be from 1 to {MOST_CLASSES:,}, got {classes}")
    if labels.dtype.kind == "O":
        labels = np.array(labels.tolist())
    if labels.dtype.kind not in "biuf":
        # Each client sees only some of the names, so it cannot number them as the others do.
        raise ValueError(
            "for labels that are not numbers, list every class in the order of the model's "
            'outputs, as in classes=["cat", "dog"]'
        )
    is_valid = (labels >= 0) & (labels < classes) & (np.floor(labels.astype(float)) == labels)
    if not is_valid.all():
        raise ValueError(
            f"with classes={classes}, labels must be whole numbers from 0 to {classes - 1}, but "
            f"one is {labels[~is_valid][0]}; or list the classes"
        )
    return labels.astype(np.intp)
