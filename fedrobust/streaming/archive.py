"""A versioned file of JSON and raw arrays, which is written atomically and holds no code."""

import json
import math
import os
import struct
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from fedrobust.geometry import Array
from fedrobust.streaming.replacing import replacing
from fedrobust.streaming.spill import SpilledRow, SpillError

VERSION = 6
_NAME = "fedrobust checkpoint"
_MANIFEST = "manifest.json"
_DAMAGE = (
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
    struct.error,
    zipfile.BadZipFile,
)

Json: TypeAlias = Any


class CheckpointError(ValueError):
    """A file cannot be loaded. It has been left as it was.

    Examples:
        >>> import fedrobust as fr
        >>> try:
        ...     fr.Aggregator.load(fr.__file__)
        ... except fr.CheckpointError as error:
        ...     print(type(error).__name__)
        CheckpointError
    """


def write_archive(path: Path, content: Json, *, tidy: bool = True) -> None:
    """Write JSON values and arrays, in any nesting, for the file's owner alone to read."""
    with replacing(path, permissions=0o600, tidy=tidy) as file:
        write_archive_to(file, content)


def write_archive_to(file: BinaryIO, content: Json) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        manifest = {"format": _NAME, "version": VERSION, "content": content}
        archive.writestr(_MANIFEST, json.dumps(manifest, default=_storer(archive)))


@contextmanager
def read_archive(path: Path, one_by_one: Sequence[str] = ()) -> Iterator[Json]:
    """Yield what was written. If the block cannot make sense of it, the file counts as damaged.

    The lists under the keys `one_by_one` become iterators, so that they need not fit in memory.
    """
    with path.open("rb") as file, read_archive_from(file, str(path), one_by_one) as content:
        yield content


@contextmanager
def read_archive_from(file: BinaryIO, name: str, one_by_one: Sequence[str] = ()) -> Iterator[Json]:
    try:
        size = file.seek(0, os.SEEK_END)
        with zipfile.ZipFile(file) as archive:
            # Nothing is compressed, so no file can claim more memory than its size.
            if sum(entry.file_size for entry in archive.infolist()) > size:
                raise ValueError("it claims to hold more than its size")
            manifest = json.loads(archive.read(_MANIFEST))
            _check_version(manifest, name)
            content = manifest["content"]
            load = _loader(archive)
            lazy = {key: map(load, content.pop(key)) for key in one_by_one}
            yield load(content) | lazy if lazy else load(content)
    except (CheckpointError, SpillError):
        raise
    except (OSError, *_DAMAGE) as error:
        raise CheckpointError(
            f"{name} is truncated, damaged or not a fedrobust checkpoint ({error}); "
            f"restore it from a copy"
        ) from error


def _check_version(manifest: Json, name: str) -> None:
    if manifest["format"] != _NAME or manifest["version"] < 1:
        raise ValueError("it has another format")
    if manifest["version"] > VERSION:
        raise CheckpointError(
            f"{name} has format version {manifest['version']}, newer than version {VERSION} that "
            f"this release reads; upgrade fedrobust"
        )


def _storer(archive: zipfile.ZipFile) -> Callable[[object], Json]:
    def store(value: object) -> Json:
        if isinstance(value, np.generic):
            return value.item()
        value = value[:] if isinstance(value, SpilledRow) else value
        if not isinstance(value, np.ndarray):
            raise TypeError(f"a checkpoint cannot hold {value!r}")
        name = str(len(archive.filelist))
        archive.writestr(name, value.tobytes())
        return {"array": name, "dtype": value.dtype.str, "shape": value.shape}

    return store


def _loader(archive: zipfile.ZipFile) -> Callable[[Json], Json | Array]:
    unread = set(archive.namelist())

    def load(value: Json) -> Json | Array:
        if not isinstance(value, dict):
            return list(map(load, value)) if isinstance(value, list) else value
        if "array" not in value:
            return {key: load(part) for key, part in value.items()}
        unread.remove(value["array"])
        dtype = np.dtype(value["dtype"])
        shape = value["shape"]
        data = archive.read(value["array"])
        if dtype.kind not in "biuf" or len(data) != math.prod(shape) * dtype.itemsize:
            raise ValueError("an array does not match its description")
        return np.frombuffer(data, dtype).reshape(shape).astype(dtype.newbyteorder("="))

    return load
