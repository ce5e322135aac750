"""Finding and mapping the checkpoints that a user has named, and the counts that go with them."""

import csv
import json
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median_high

from fedrobust.files.checkpoints import (
    PICKLE_SUFFIXES,
    SUFFIXES,
    Checkpoint,
    map_checkpoint,
    unpacked_size,
)
from fedrobust.files.table import UnreadableFile
from fedrobust.files.wording import listing, quote

_MOST_SIZE_RATIO = 8  # float64 beside bfloat16 takes 4
_SMALL_BYTES = 2**20
_MOST_COUNTS_BYTES = 2**24
_LIKE_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")


def named_files(sources: Sequence[Path], left_out: Sequence[Path]) -> dict[str, Path]:
    """Return the files, and the checkpoints in the folders, by as short a name as tells them apart.

    Args:
        left_out: Files in those folders that are no client's.
    """
    others = {os.path.realpath(path) for path in left_out}
    paths = []
    for source in sources:
        if not source.exists():
            raise ValueError(f"{source} does not exist")
        if source.is_dir():
            found = [own for own in sorted(source.iterdir(), key=_numbered) if _is_checkpoint(own)]
            paths += [own for own in found if os.path.realpath(own) not in others]
        elif os.path.realpath(source) in others:
            raise ValueError(f"{source} is a client's file, so it cannot be --out or --base too")
        else:
            paths.append(source)
    if not paths:
        raise ValueError(f"{listing(sources)} holds no .safetensors or .npz file")
    seen: set[str] = set()
    for path in paths:
        if os.path.realpath(path) in seen:
            raise ValueError(f"{path} is given twice, which would give it two votes")
        seen.add(os.path.realpath(path))
    common = os.path.commonpath([os.path.abspath(path.parent) for path in paths])  # noqa: PTH100
    return {os.path.relpath(path, common): path for path in paths}


def mapped(
    files: dict[str, Path], scratch: Path | None, advance: Callable[[], object]
) -> dict[str, Checkpoint | str]:
    """Return each file's arrays, or the reason to reject it."""
    found: dict[str, Checkpoint | str] = {}
    sizes = {}
    for name, path in files.items():
        try:
            sizes[name] = unpacked_size(path)
        except UnreadableFile as problem:
            found[name] = str(problem)
    most = max(_MOST_SIZE_RATIO * median_high(sizes.values() or [0]), _SMALL_BYTES)
    for name, size in sizes.items():
        try:
            if size > most:
                raise UnreadableFile(f"it holds {size:,} bytes, far more than the other files")
            found[name] = map_checkpoint(files[name], scratch)
        except UnreadableFile as problem:
            found[name] = str(problem)
        advance()
    return {name: found[name] for name in files}


def read_counts(given: str, names: Sequence[str]) -> list[float]:
    """Read each file's count from a JSON or CSV file, or from text such as `a=10,b=20` or `10,20`.

    A name may lack its suffix. Bare numbers follow the order of the `names`.
    """
    if os.path.isfile(given):  # noqa: PTH113  (pathlib's raises on a long list)
        rows = _rows_of(Path(given))
    else:
        rows = [entry.rsplit("=", 1) for entry in given.rstrip(", ").split(",")]
        if len(rows) == 1 and not _is_number(rows[0][-1]):
            raise ValueError(f"--counts {quote(given)} is neither a file nor like a=100,b=250")
    if all(len(row) == 1 for row in rows):
        if len(rows) != len(names):
            raise ValueError(f"--counts has {len(rows)} numbers for {len(names)} files")
        rows = [[name, *row] for name, row in zip(names, rows, strict=True)]
    counts = {}
    for row in rows:
        if len(row) != 2 or not _is_number(row[1]) or not 0 < float(row[1]) < float("inf"):
            raise ValueError(f"--counts needs a name and a positive number, not {quote(str(row))}")
        if _LIKE_THOUSANDS.fullmatch(row[1].strip()):
            raise ValueError(f"--counts has {row[1].strip()}; write it without a thousands mark")
        name = row[0].strip()
        if name in counts:
            raise ValueError(f"--counts names {quote(name)} twice")
        counts[name] = float(row[1])
    keys = [name if name in counts else name.removesuffix(Path(name).suffix) for name in names]
    missing = [quote(name) for name, key in zip(names, keys, strict=True) if key not in counts]
    if missing:
        raise ValueError(f"--counts has no entry for {listing(missing)}")
    return [counts[key] for key in keys]


def _numbered(path: Path) -> list[str | int]:
    """Sort site2 before site10, which is the order of a user's bare counts."""
    pieces = re.split(r"(\d+)", path.name)
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)]


def _is_checkpoint(path: Path) -> bool:
    is_hidden = path.name.startswith(".")
    return path.suffix.lower() in (*SUFFIXES, *PICKLE_SUFFIXES) and not (is_hidden or path.is_dir())


def _rows_of(path: Path) -> list[list[str]]:
    if path.stat().st_size > _MOST_COUNTS_BYTES:
        raise ValueError(f"{path} is over 16 MiB, too large for a list of counts")
    data = path.read_bytes()
    text = data.decode(json.detect_encoding(data), "replace").strip()
    try:
        if text.startswith(("{", "[")):
            content = json.loads(text, object_pairs_hook=tuple)
            entries = content if isinstance(content, tuple) else [[own] for own in content]
            return [[str(cell) for cell in entry] for entry in entries]
        lines = [line.rstrip(",;\t ") for line in text.splitlines()] or [""]
        delimiter = next((own for own in "\t;" if own in lines[0]), ",")
        rows = [row for row in csv.reader(lines, delimiter=delimiter) if "".join(row).strip()]
    except (RecursionError, ValueError, csv.Error) as error:
        raise ValueError(f"{path} cannot be read as JSON or CSV: {error}") from None
    return rows[1:] if rows and not _is_number(rows[0][-1]) else rows


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
