"""Data sets: bundled, synthetic, and users' files."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, NamedTuple
from unicodedata import normalize

import numpy as np
from pydantic import Field, PositiveInt

from fedrobust.files import Table, UnreadableFile, read_arrays, read_table
from fedrobust.files.idx import MOST_VALUES, read_idx
from fedrobust.geometry import Array

MOST_CLASSES = 1000
_HELD_OUT = 0.25
_SYNTHETIC_SAMPLES = 20_000
_LABEL_NAMES = ("label", "labels", "class", "target", "y")
_Dimension = Annotated[int, Field(gt=0, le=MOST_VALUES // _SYNTHETIC_SAMPLES)]


class Samples(NamedTuple):
    """Rows of float32 features, each with a class from 0 to `classes` - 1."""

    features: Array
    labels: Array
    classes: int

    def take(self, index: Array) -> "Samples":
        return Samples(self.features[index], self.labels[index], self.classes)


@dataclass(frozen=True)
class Data:
    """`shape` is that of one sample as it was stored. `users` numbers each training row's owner."""

    training: Samples
    held_out: Samples
    notes: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    users: Array | None = None

    def images(self, samples: Samples) -> Samples:
        """Return the samples with features of shape (n, channels, height, width)."""
        if len(self.shape) not in (2, 3):
            raise ValueError('the data holds no images; give their size, as in shape = "28x28"')
        pixels = samples.features.reshape(len(samples.labels), *self.shape)
        if len(self.shape) == 2:
            pixels = pixels[:, None]
        elif self.shape[0] not in (1, 3) and self.shape[2] <= 4:  # The channels come last.
            pixels = np.moveaxis(pixels, 3, 1)
        return samples._replace(features=pixels)

    def shrunk(self, factor: int) -> "Data":
        """Average each square of `factor` x `factor` pixels."""
        channels, height, width = self.images(self.training).features.shape[1:]
        if height % factor or width % factor:
            raise ValueError(f"shrink = {factor} does not divide images of {height} x {width}")
        squares = (-1, channels, height // factor, factor, width // factor, factor)

        def pooled(samples: Samples) -> Samples:
            means = self.images(samples).features.reshape(squares).mean(axis=(3, 5))
            return samples._replace(features=means.reshape(len(means), -1))

        sides = (height // factor, width // factor)
        shape = sides if channels == 1 else (channels, *sides)
        return replace(
            self, training=pooled(self.training), held_out=pooled(self.held_out), shape=shape
        )


def digits() -> Data:
    """scikit-learn's 1,797 handwritten digits of 8 x 8 pixels."""
    from sklearn.datasets import load_digits  # Slow to import, and only the driver needs it.

    pixels, labels = load_digits(return_X_y=True)
    return replace(_prepared(pixels, labels, scale=16), shape=(8, 8))


def gaussian(*, dimension: _Dimension = 100) -> Data:
    """Standard normal samples around a mean of ones, for the task `mean`."""
    return _around_ones(np.random.default_rng(0).standard_normal((_SYNTHETIC_SAMPLES, dimension)))


def heavy_tailed(
    *, dimension: _Dimension = 100, index: Annotated[float, Field(gt=1)] = 2.1
) -> Data:
    """Pareto samples around a mean of ones, for the task `mean`."""
    draws = np.random.default_rng(0).pareto(index, (_SYNTHETIC_SAMPLES, dimension))
    return _around_ones(draws - 1 / (index - 1))


DATA: dict[str, Callable[..., Data]] = {d.__name__: d for d in (digits, gaussian, heavy_tailed)}


def from_path(
    path: Path,
    *,
    label: str | None = None,
    user: str | None = None,
    shape: Annotated[str, Field(pattern=r"^[1-9]\d*(x[1-9]\d*){1,2}$")] | None = None,
    shrink: PositiveInt = 1,
) -> Data:
    """Read a folder of IDX files, an .npz, or a table with a column of labels."""
    try:
        if path.is_dir():
            data = _from_idx(path, user)
        elif path.suffix.lower() == ".npz":
            data = _from_npz(path, user)
        else:
            data = _from_table(path, label, user)
        if shape:
            data = replace(data, shape=tuple(map(int, shape.split("x"))))
            if math.prod(data.shape) != (features := data.training.features.shape[1]):
                raise ValueError(f"shape = {shape!r} does not fit rows of {features} features")
        return data.shrunk(shrink) if shrink > 1 else data
    except UnreadableFile:
        raise
    except ValueError as error:
        raise UnreadableFile(f"{path}: {error}") from None


def _from_idx(folder: Path, user: str | None) -> Data:
    if user:
        raise ValueError("IDX files name no users; use a table or an .npz")
    images, labels = (
        [read_idx(folder, f"{part}-{kind}") for part in ("train", "t10k")]
        for kind in ("images", "labels")
    )
    return _from_parts(images, labels, None)


def _from_npz(path: Path, user: str | None) -> Data:
    arrays = {name.lower(): array for name, array in read_arrays(path).items()}
    if user and user.lower() not in arrays:
        raise ValueError(f"there is no array {user!r} of users; got {[*arrays]}")
    for features, labels in (
        ("x_train x_test", "y_train y_test"),
        ("x", "y"),
        ("features", "labels"),
    ):
        if arrays.keys() >= {*features.split(), *labels.split()}:
            rows, classes = ([arrays[name] for name in part.split()] for part in (features, labels))
            return _from_parts(rows, classes, arrays[user.lower()] if user else None)
    raise ValueError(f"expected x and y, or x_train, y_train, x_test and y_test; got {[*arrays]}")


def _from_table(path: Path, label: str | None, user: str | None) -> Data:
    labels, user = (label.lower(),) if label else _LABEL_NAMES, user and user.lower()
    table = read_table(path, texts={*labels, user} if user else labels)
    names = [name.lower() for name in table.columns]
    # A column of numbers comes before one of text, whatever their names.
    present = [name for found in (names, table.texts) for name in labels if name in found]
    if not present:
        raise ValueError(
            f"name the column of classes, as in data = {{ name = ..., label = "
            f'"{table.columns[-1]}" }}. {" ".join(table.notes)}'
        )
    if user and user not in table.texts:
        raise ValueError(f"there is no column {user!r} of users. {' '.join(table.notes)}")
    if not (finite := np.isfinite(table.values).all(axis=1)).all():
        raise ValueError(f"{table.unit} {table.lines[~finite][0]}: a value is missing or infinite")
    label = present[0]
    classes = table.values[:, names.index(label)] if label in names else _filled(table, label)
    features = table.values[:, [name not in (label, user) for name in names]]
    data = _from_parts([features], [classes], _filled(table, user) if user else None)
    notes = [*table.notes, f"Took the classes from {label!r}."]
    notes += [_spellings(table, name) for name in (label, user) if name and name not in names]
    return replace(data, notes=tuple(filter(None, notes)))


def _spellings(table: Table, name: str) -> str:
    """Point out two values that may be one, typed in two ways."""
    seen: dict[str, str] = {}
    for cell in dict.fromkeys(_filled(table, name)):
        if (first := seen.setdefault(cell.casefold().rstrip("."), cell)) != cell:
            return f"In {name!r}, {first!r} and {cell!r} count as different."
    return ""


def _filled(table: Table, name: str) -> Array:
    cells = [" ".join(normalize("NFKC", cell).split()) for cell in table.texts[name]]
    if "" in cells:
        raise ValueError(f"line {table.lines[cells.index('')]}: the cell in {name!r} is empty")
    return np.array(cells, object)  # One long cell must not widen them all.


def _from_parts(features: list[Array], labels: list[Array], users: Array | None) -> Data:
    """Join a training part and, if there is one, a held-out part."""
    for rows, classes in zip(features, labels, strict=True):
        if rows.dtype.kind not in "biuf" or rows.ndim < 2 or not rows.size:
            raise ValueError(f"the features must be rows of numbers, got shape {rows.shape}")
        if classes.size != len(rows):
            raise ValueError(f"there are {len(rows)} rows of features but {classes.size} labels")
    if users is not None and users.size != len(features[0]):
        raise ValueError(f"there are {len(features[0])} rows of features but {users.size} users")
    flat = np.concatenate([rows.reshape(len(rows), -1) for rows in features], dtype=np.float32)
    if not np.isfinite(flat).all():
        raise ValueError("the features hold NaN, infinity, or values too large for float32")
    # Pixels share one scale; other features each get their own.
    scale = float(features[0][:5000].std()) if features[0].dtype == np.uint8 else None
    joined = np.concatenate([classes.reshape(-1) for classes in labels])
    split = len(features[0]) if len(features) > 1 else None
    return replace(_prepared(flat, joined, scale, split, users), shape=features[0].shape[1:])


def _prepared(
    features: Array,
    labels: Array,
    scale: float | None,
    split: int | None = None,
    users: Array | None = None,
) -> Data:
    """Number the classes and users, hold some rows out, and standardise by the training rows."""
    classes, numbered = np.unique(labels, return_inverse=True)
    is_whole = classes.dtype.kind != "f" or (classes == np.floor(classes)).all()
    if not (is_whole and 2 <= len(classes) <= MOST_CLASSES and len(labels) >= 4):
        raise ValueError(f"it takes 4 or more rows in 2 to {MOST_CLASSES:,} whole-numbered classes")
    order: Array | slice = slice(None)
    if split is None:
        order = np.random.default_rng(0).permutation(len(labels))[::-1]
        split = len(labels) - int(_HELD_OUT * len(labels))
    features, numbered = features[order].astype(np.float32, copy=False), numbered[order]
    if users is not None:
        users = np.unique(users.reshape(-1)[order][:split], return_inverse=True)[1]
    features -= features[:split].mean(axis=0, dtype=float).astype(np.float32)
    spread = scale or features[:split].std(axis=0, dtype=float)
    features /= np.where(spread, spread, 1).astype(np.float32)
    parts = (slice(split), slice(split, None))
    training, held_out = (Samples(features[part], numbered[part], len(classes)) for part in parts)
    return Data(training, held_out, users=users)


def _around_ones(noise: Array) -> Data:
    """The one held-out row is the true mean."""
    rows = (noise + 1).astype(np.float32)
    training = Samples(rows, np.zeros(len(rows), int), 1)
    return Data(training, Samples(np.ones_like(rows[:1]), np.zeros(1, int), 1))
