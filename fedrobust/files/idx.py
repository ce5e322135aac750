"""The IDX files of the MNIST family."""

import gzip
import math
import re
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fedrobust.files.table import UnreadableFile

MOST_VALUES = 200_000_000


def read_idx(folder: Path, stem: str) -> NDArray[np.uint8]:
    """Read the file whose name holds `stem`, gzipped or not. EMNIST says "test" for "t10k"."""
    named = re.compile(
        rf"(?!\.)(.*){stem.replace('t10k', '(?:t10k|test)')}[-.]idx[13]-ubyte(?:\.gz)?"
    )
    paths = [p for p in sorted(folder.iterdir()) if named.fullmatch(p.name) and p.is_file()]
    if not paths:
        raise UnreadableFile(f"{folder}: no {stem}-idx*-ubyte file, as the MNIST family has")
    if len({named.sub(r"\1", path.name) for path in paths}) > 1:
        raise UnreadableFile(f"{folder}: it holds several data sets; give each its own folder")
    path = paths[0]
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
