"""Telling what kind of data a path holds, and reading it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, PositiveInt

from fedrobust.files import UnreadableFile
from fedrobust.lab.data import arrays
from fedrobust.lab.data.leaf import from_leaf, leaf_files
from fedrobust.lab.data.prepared import Preparation, Stored, Target
from fedrobust.lab.data.returned import from_returned
from fedrobust.lab.data.samples import Data
from fedrobust.lab.data.splits import by_split, joining_notes
from fedrobust.lab.data.tables import from_tables

Shape = Annotated[str, Field(pattern=r"^[1-9]\d*(x[1-9]\d*){1,2}$")]
# What a path holds, how to read that, and the options that apply.
_Reader = tuple[str, Callable[..., Stored], tuple[str, ...]]
_TABLES = (".csv", ".tsv", ".parquet", ".xlsx")


def from_path(
    path: Path,
    *,
    label: str | None = None,
    user: str | None = None,
    features: str | None = None,
    ignore: str | None = None,
    size: PositiveInt | None = None,
    shape: Shape | None = None,
    shrink: PositiveInt = 1,
    standardize: bool | None = None,
    target: Target = "auto",
) -> Data:
    """Read a file or a folder. docs/scenarios.md lists the kinds, and explains the options."""
    options = {"label": label, "user": user, "features": features, "ignore": ignore, "size": size}
    try:
        kind, read, takes = _reader(path)
        for name, value in options.items():
            if value is not None and name not in takes:
                raise ValueError(f"this is {kind}, for which {name} = {value!r} has no meaning")
        stored = read(**{name: options[name] for name in takes})
        return _finished(stored, Preparation(standardize, target), shape, shrink)
    except UnreadableFile:
        raise
    except (OSError, ValueError) as error:
        raise UnreadableFile(f"{path}: {error}") from None


def from_function(
    load: Callable[[], Any],
    *,
    shape: Shape | None = None,
    shrink: PositiveInt = 1,
    standardize: bool | None = None,
    target: Target = "auto",
) -> Data:
    """Call a user's function. Its features stay as they are, unless they are bytes."""
    stored = from_returned(load())._replace(are_tokens=shape is None)
    if standardize is None and stored.training.features.dtype.kind == "f":
        standardize = False
    return _finished(stored, Preparation(standardize, target), shape, shrink)


def _finished(stored: Stored, preparation: Preparation, shape: str | None, shrink: int) -> Data:
    data = preparation.apply(stored)
    if shape:
        data = replace(data, shape=tuple(map(int, shape.split("x"))))
        width = data.training.features.shape[1]
        if math.prod(data.shape) != width:
            raise ValueError(f"shape = {shape!r} does not fit rows of {width} features")
    return data.shrunk(shrink) if shrink > 1 else data


def _reader(path: Path) -> _Reader:
    if path.is_dir():
        return _folder_reader(path)
    name = path.name.lower()
    if name.startswith(("data_batch", "test_batch", "cifar-")) and not name.endswith(".npz"):
        is_binary = "bin" in name
        if is_binary or not name.endswith(_TABLES):
            raise ValueError("name its unpacked folder" if is_binary else arrays.USE_BINARY_CIFAR)
    if name.endswith(".npz"):
        return "an .npz", partial(arrays.from_npz, path), ("label", "user")
    return _files_reader({None: [path]})


def _folder_reader(folder: Path) -> _Reader:
    from fedrobust.lab.data import pictures  # Pillow is slow to import, and workers need none.

    if any(folder.glob("*idx[13]-ubyte*")):
        return "a folder of IDX files", partial(arrays.from_idx, folder), ()
    cifar = arrays.cifar_files(folder)
    if cifar:
        return "CIFAR", partial(arrays.from_cifar, cifar), ("label",)
    files = [
        path
        for path in folder.rglob("*")
        if path.is_file() and not any(part[0] == "." for part in path.relative_to(folder).parts)
    ]
    # LEAF keeps the raw images and tables that it was made from beside its result.
    leaf = leaf_files(files, folder)
    if leaf:
        return _parts_reader(leaf, folder)
    # One picture beside tables is more likely a figure than a data set.
    if sum(path.suffix.lower() in pictures.SUFFIXES for path in files) > len(files) / 2:
        return "a folder of images", partial(pictures.from_folders, folder), ("size",)
    for suffix in (*_TABLES, ".json"):
        found = [path for path in files if path.suffix.lower() == suffix]
        if found:
            return _parts_reader(found, folder)
    if any(path.name in arrays.CIFAR_PICKLES for path in files):
        raise ValueError(arrays.USE_BINARY_CIFAR)
    raise ValueError(
        "found no IDX files, CIFAR batches, folders of images, tables or LEAF's JSON in it"
    )


def _parts_reader(paths: list[Path], folder: Path) -> _Reader:
    files = by_split(paths, folder)
    kind, read, takes = _files_reader(files)

    def read_and_tell(**options: Any) -> Stored:
        stored = read(**options)
        return stored._replace(notes=(*joining_notes(files, folder), *stored.notes))

    return kind, read_and_tell, takes


def _files_reader(
    files: dict[str | None, list[Path]],
) -> _Reader:
    from fedrobust.lab.data import columns  # So is PyArrow.

    first = next(iter(files.values()))[0]
    if first.suffix.lower() == ".json":
        return "LEAF's JSON", partial(from_leaf, files), ()
    if columns.nested_columns(first):
        takes = ("features", "label", "user", "size")
        return "Parquet with images or lists", partial(columns.from_columns, files), takes
    return "a table", partial(from_tables, files), ("label", "user", "ignore")
