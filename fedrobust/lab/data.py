"""Data sets: bundled, synthetic, and users' files."""

import gzip
import math
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from fedrobust.files import UnreadableFile, read_arrays, read_table
from fedrobust.geometry import Array

MOST_VALUES = 200_000_000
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


class Data(NamedTuple):
    training: Samples
    held_out: Samples
    notes: tuple[str, ...] = ()


def digits() -> Data:
    """scikit-learn's 1,797 handwritten digits of 8 x 8 pixels."""
    from sklearn.datasets import load_digits  # Slow to import, and only the driver needs it.

    pixels, labels = load_digits(return_X_y=True)
    return _prepared(pixels, labels, scale=16)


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


def from_path(path: Path, *, label: str | None = None) -> Data:
    """Read a folder of IDX files, an .npz, or a table with a column of labels."""
    if path.is_dir():
        return _from_idx(path)
    try:
        return _from_npz(path) if path.suffix.lower() == ".npz" else _from_table(path, label)
    except UnreadableFile:
        raise
    except ValueError as error:
        raise UnreadableFile(f"{path}: {error}") from None


def _from_idx(folder: Path) -> Data:
    images, labels = (
        [_read_idx(folder, f"{part}-{kind}") for part in ("train", "t10k")]
        for kind in ("images", "labels")
    )
    try:
        return _from_parts(images, labels)
    except ValueError as error:
        raise UnreadableFile(f"{folder}: {error}") from None


def _read_idx(folder: Path, stem: str) -> Array:
    names = [f"{stem}{mark}idx[13]-ubyte{packed}" for mark in "-." for packed in ("", ".gz")]
    path = next((p for name in names for p in sorted(folder.glob(f"*{name}")) if p.is_file()), None)
    if path is None:
        raise UnreadableFile(f"{folder}: no {stem}-idx*-ubyte file, as the MNIST family has")
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
            start = file.read(4)
            if len(start) < 4 or start[:3] != b"\0\0\x08" or not start[3]:
                raise ValueError("not an IDX file of unsigned bytes")
            shape = np.frombuffer(file.read(4 * start[3]), ">u4").tolist()
            if math.prod(shape) > MOST_VALUES:
                raise ValueError(f"its shape {shape} exceeds the limit of {MOST_VALUES:,} values")
            values = np.frombuffer(file.read(math.prod(shape) + 1), np.uint8)
            if len(values) != math.prod(shape):
                raise ValueError(f"truncated or too long for its shape {shape}")
            return values.reshape(shape)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise UnreadableFile(f"{path}: {error}") from None


def _from_npz(path: Path) -> Data:
    arrays = {name.lower(): array for name, array in read_arrays(path).items()}
    for features, labels in (
        ("x_train x_test", "y_train y_test"),
        ("x", "y"),
        ("features", "labels"),
    ):
        if arrays.keys() >= {*features.split(), *labels.split()}:
            parts = ([arrays[name] for name in names.split()] for names in (features, labels))
            return _from_parts(*parts)
    raise ValueError(f"expected x and y, or x_train, y_train, x_test and y_test; got {[*arrays]}")


def _from_table(path: Path, label: str | None) -> Data:
    table = read_table(path)
    names = [name.lower() for name in table.columns]
    wanted = [name for name in ((label.lower(),) if label else _LABEL_NAMES) if name in names]
    if not wanted:
        raise ValueError(
            f"name a numeric column of classes, as in data = {{ name = ..., label = "
            f'"{table.columns[-1]}" }}. {" ".join(table.notes)}'
        )
    if not (finite := np.isfinite(table.values).all(axis=1)).all():
        raise ValueError(f"{table.unit} {table.lines[~finite][0]}: a value is missing or infinite")
    column = names.index(wanted[0])
    data = _from_parts([np.delete(table.values, column, 1)], [table.values[:, column]])
    return data._replace(notes=(*table.notes, f"Took the classes from {table.columns[column]!r}."))


def _from_parts(features: list[Array], labels: list[Array]) -> Data:
    """Join a training part and, if there is one, a held-out part."""
    for rows, classes in zip(features, labels, strict=True):
        if rows.dtype.kind not in "biuf" or rows.ndim < 2 or not rows.size:
            raise ValueError(f"the features must be rows of numbers, got shape {rows.shape}")
        if classes.size != len(rows):
            raise ValueError(f"there are {len(rows)} rows of features but {classes.size} labels")
    flat = np.concatenate([rows.reshape(len(rows), -1) for rows in features], dtype=np.float32)
    if not np.isfinite(flat).all():
        raise ValueError("the features hold NaN, infinity, or values too large for float32")
    # Pixels share one scale; other features each get their own.
    scale = float(features[0][:5000].std()) if features[0].dtype == np.uint8 else None
    joined = np.concatenate([classes.reshape(-1) for classes in labels])
    return _prepared(flat, joined, scale, len(features[0]) if len(features) > 1 else None)


def _prepared(
    features: Array, labels: Array, scale: float | None, split: int | None = None
) -> Data:
    """Number the classes, hold some rows out, and standardise by the training rows."""
    classes, numbered = np.unique(labels, return_inverse=True)
    is_whole = classes.dtype.kind != "f" or (classes == np.floor(classes)).all()
    if not (is_whole and 2 <= len(classes) <= MOST_CLASSES and len(labels) >= 4):
        raise ValueError(f"it takes 4 or more rows in 2 to {MOST_CLASSES:,} whole-numbered classes")
    if split is None:
        order = np.random.default_rng(0).permutation(len(labels))[::-1]
        features, numbered = features[order], numbered[order]
        split = len(labels) - int(_HELD_OUT * len(labels))
    features = features.astype(np.float32, copy=False)
    features -= features[:split].mean(axis=0, dtype=float).astype(np.float32)
    spread = scale or features[:split].std(axis=0, dtype=float)
    features /= np.where(spread, spread, 1).astype(np.float32)
    parts = (slice(split), slice(split, None))
    training, held_out = (Samples(features[part], numbered[part], len(classes)) for part in parts)
    return Data(training, held_out)


def _around_ones(noise: Array) -> Data:
    """The one held-out row is the true mean."""
    rows = (noise + 1).astype(np.float32)
    training = Samples(rows, np.zeros(len(rows), int), 1)
    return Data(training, Samples(np.ones_like(rows[:1]), np.zeros(1, int), 1))
