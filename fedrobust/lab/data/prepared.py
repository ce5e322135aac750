"""From arrays as they were stored to a data set: numbered, split and standardised."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from fedrobust.geometry import Array
from fedrobust.lab.data.samples import Data, Samples

MOST_CLASSES = 1000
_HELD_OUT = 0.25
_LEAST_ROWS = 4
_USUAL_CLASSES = 20  # More whole numbers than this may be measurements.
_ROWS_PER_CLASS = 4  # With fewer on average, they are.
_SAMPLED_IMAGES = 5000
_MOST_UNSEEN = 0.25  # the share of test rows whose class the training rows lack

Target = Literal["auto", "classes", "number"]


class Part(NamedTuple):
    """A training or a held-out part, as it was stored."""

    features: Array
    labels: Array
    users: Array | None = None


class Stored(NamedTuple):
    """What a reader found. Without a held-out part, a share of the training rows becomes one."""

    training: Part
    held_out: Part | None = None
    notes: tuple[str, ...] = ()
    are_tokens: bool = False


@dataclass(frozen=True)
class Preparation:
    """The options that every kind of data takes. docs/scenarios.md explains each."""

    standardize: bool | None = None
    target: Target = "auto"

    def apply(self, stored: Stored, scale: float | None = None) -> Data:
        """Return the data set. A `scale` replaces the spread that standardising would measure."""
        parts = [_checked(part) for part in (stored.training, stored.held_out) if part is not None]
        first = parts[0]
        if parts[-1].features.shape[1:] != first.features.shape[1:]:
            shapes = " and ".join(str(part.features.shape[1:]) for part in parts)
            raise ValueError(f"the training and the test samples have different shapes: {shapes}")
        if sum(len(part.labels) for part in parts) < _LEAST_ROWS:
            raise ValueError(f"it takes {_LEAST_ROWS} or more rows")
        notes = list(stored.notes)
        labels, classes = self._numbered(np.concatenate([part.labels for part in parts]), notes)
        if classes and len(parts) > 1:
            notes += _unseen_classes(first.labels, parts[1].labels)
        are_tokens = self._are_tokens(first.features, stored.are_tokens)
        features = _flat(parts, np.int64 if are_tokens else np.float32)

        users = first.users
        split = len(first.labels)
        if len(parts) == 1:
            order = np.random.default_rng(0).permutation(split)[::-1]
            split -= int(_HELD_OUT * split)
            features = features[order]
            labels = labels[order]
            users = None if users is None else users[order][:split]
        if users is not None:
            users = np.unique(users, return_inverse=True)[1]

        if are_tokens:
            notes.append("Took the features for token ids; standardize = true makes them numbers.")
        elif self.standardize is not False:
            if scale is None and first.features.dtype == np.uint8:  # Pixels share one scale.
                scale = float(first.features[:_SAMPLED_IMAGES].std())
            _standardize(features, split, scale)
        if not classes and self.standardize is not False:
            _standardize(labels, split, None)
            notes.append("The target is standardised, so predicting its mean has a loss of 1.")
        training = Samples(features[:split], labels[:split], classes)
        held_out = Samples(features[split:], labels[split:], classes)
        return Data(training, held_out, tuple(notes), first.features.shape[1:], users)

    def _are_tokens(self, features: Array, is_likely: bool) -> bool:
        is_wide_integer = features.dtype.kind in "iu" and features.dtype.itemsize > 1
        if self.standardize is None:
            return is_likely and is_wide_integer
        return is_wide_integer and not self.standardize

    def _numbered(self, labels: Array, notes: list[str]) -> tuple[Array, int]:
        """Return classes from 0 and their number, or a regression's targets and 0."""
        is_numeric = labels.dtype.kind in "biuf"
        if is_numeric and not np.isfinite(labels).all():
            raise ValueError("a label is NaN or infinite")
        names, numbers = np.unique(labels, return_inverse=True)
        if len(names) < 2:
            raise ValueError("every row has the same label, so there is nothing to learn")
        if self.target == "number" and not is_numeric:
            raise ValueError('target = "number" needs numeric labels')
        if self.target == "auto" and is_numeric and _are_measurements(names, len(labels)):
            notes.append(
                f"Took the {len(names):,} distinct labels for a regression's target; "
                f'target = "classes" makes them classes.'
            )
            return labels.astype(np.float32), 0
        if self.target == "number":
            return labels.astype(np.float32), 0
        if len(names) > MOST_CLASSES:
            raise ValueError(f"it has {len(names):,} classes, and the limit is {MOST_CLASSES:,}")
        if self.target == "auto" and is_numeric and len(names) > _USUAL_CLASSES:
            notes.append(f'Took the labels for {len(names)} classes; else set target = "number".')
        if is_numeric and (names != np.arange(len(names))).any():
            notes.append(f"Numbered the classes from 0, so the label {names[0]:g} is class 0.")
        return numbers, len(names)


def _unseen_classes(training: Array, held_out: Array) -> list[str]:
    """Tell of test labels that no training row has. If there are many, the two do not match."""
    known = set(training.tolist())
    unseen = [label for label in held_out.tolist() if label not in known]
    if not unseen:
        return []
    finding = (
        f"{len(unseen):,} of {len(held_out):,} test rows have a label, such as {unseen[0]!r}, that "
        f"no training row has"
    )
    if len(unseen) > _MOST_UNSEEN * len(held_out):
        raise ValueError(f"{finding}; label both parts alike, or leave the test part out")
    return [f"{finding}."]


def _are_measurements(distinct: Array, rows: int) -> bool:
    if distinct.dtype.kind == "f" and (distinct != np.floor(distinct)).any():
        return True
    if len(distinct) <= _USUAL_CLASSES:
        return False
    # Classes are numbered from 0 or 1, with few gaps.
    are_numbered = distinct[0] in (0, 1) and distinct[-1] <= 1.1 * len(distinct)
    are_repeated = rows >= _ROWS_PER_CLASS * len(distinct)
    return not (are_numbered and are_repeated and len(distinct) <= MOST_CLASSES)


def _checked(part: Part) -> Part:
    features = part.features
    if features.ndim == 1:
        features = features[:, None]
    if features.dtype.kind not in "biuf" or not features.ndim or not features.size:
        raise ValueError(
            f"the features must be rows of numbers, got {features.dtype} of shape {features.shape}"
        )
    labels = part.labels
    if labels.ndim == 2 and labels.shape[1] > 1 and len(labels) == len(features):
        is_one_hot = np.isin(labels, (0, 1)).all() and (labels.sum(axis=1) == 1).all()
        if not is_one_hot:
            raise ValueError(
                f"each row has {labels.shape[1]} labels that are not one-hot; give it one class or "
                f"one number"
            )
        labels = labels.argmax(axis=1)
    if labels.size != len(features):
        raise ValueError(f"there are {len(features)} rows of features but {labels.size} labels")
    users = part.users
    if users is not None and users.size != len(features):
        raise ValueError(f"there are {len(features)} rows of features but {users.size} users")
    return Part(features, labels.reshape(-1), None if users is None else users.reshape(-1))


def _flat(parts: list[Part], dtype: type) -> Array:
    rows = [part.features.reshape(len(part.features), -1) for part in parts]
    with np.errstate(over="ignore"):
        flat: Array = np.concatenate(rows, dtype=dtype, casting="unsafe")
    if not np.isfinite(flat).all():
        raise ValueError("the features hold NaN, infinity, or values too large for float32")
    return flat


def _standardize(values: Array, split: int, scale: float | None) -> None:
    """Centre and scale in place, by the training rows alone."""
    values -= values[:split].mean(axis=0, dtype=float).astype(np.float32)
    spread = scale or values[:split].std(axis=0, dtype=float)
    values /= np.where(spread, spread, 1).astype(np.float32)
