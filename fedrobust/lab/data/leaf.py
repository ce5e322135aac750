"""The JSON of the LEAF benchmark, which keeps each user's samples together."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from fedrobust.files.idx import MOST_VALUES
from fedrobust.files.limits import MAX_BYTES
from fedrobust.geometry import Array
from fedrobust.lab.data.prepared import Part, Stored
from fedrobust.lab.data.splits import chosen_splits, split_named

_MOST_FILE_BYTES = MAX_BYTES // 4  # Parsed, JSON takes about ten times its size.
_LONGEST_TEXT = 1000  # characters
_FIRST_KEY = re.compile(rb'[^{]{0,9}\{\s*"(users|user_data|num_samples|hierarchies)"')


def leaf_files(files: list[Path], root: Path) -> list[Path]:
    """Return the JSON of LEAF's last stage, which it has split into train and test."""
    split = [
        path
        for path in files
        if path.suffix.lower() == ".json" and split_named(str(path.parent.relative_to(root)))
    ]
    return split if split and _starts_as_leaf(split[0]) else []


def _starts_as_leaf(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(_FIRST_KEY.match(file.read(100)))


def from_leaf(files: dict[str | None, list[Path]]) -> Stored:
    chosen, notes = chosen_splits(files)
    paths = [path for split in chosen for path in files[split]]
    for path in paths:
        if path.stat().st_size > _MOST_FILE_BYTES:
            raise ValueError(f"{path.name} is too large: the limit is 256 MiB a file")
    parts = [_part(files[split]) for split in chosen]
    is_text = parts[0].features.dtype.kind == "U"
    if is_text:
        parts = _as_characters(parts)
    return Stored(parts[0], parts[1] if len(parts) > 1 else None, notes, is_text)


def _part(paths: list[Path]) -> Part:
    features, labels, users = [], [], []
    values = 0
    for path in paths:
        for user, own in _users(path).items():
            rows = _rows(own["x"], f"{path.name}, user {user!r}")
            if len(rows) != len(own["y"]):
                raise ValueError(f"{path.name}: user {user!r} has more or fewer x than y")
            values += rows.size
            if values > MOST_VALUES:
                raise ValueError(f"it exceeds the limit of {MOST_VALUES:,} values")
            if len(rows):
                features.append(rows)
                labels.append(_rows(own["y"], f"{path.name}, user {user!r}"))
                users += [user] * len(rows)
    if len({(rows.shape[1:], rows.dtype.kind == "U") for rows in features}) != 1:
        raise ValueError("the users' samples differ in shape, or there are none")
    return Part(np.concatenate(features), np.concatenate(labels), np.array(users, object))


def _users(path: Path) -> dict[str, Any]:
    try:
        users = json.loads(path.read_bytes())["user_data"]
        if all(isinstance(own[key], list) for own in users.values() for key in "xy"):
            return dict(users)
    except (AttributeError, KeyError, TypeError):
        pass
    except (RecursionError, ValueError) as error:
        raise ValueError(f"{path.name} is not valid JSON: {error}") from None
    raise ValueError(f'{path.name} is not LEAF\'s JSON, with "user_data" that holds "x" and "y"')


def _rows(cells: list[Any], place: str) -> Array:
    if all(isinstance(cell, str) for cell in cells):
        if max(map(len, cells), default=0) > _LONGEST_TEXT:
            raise ValueError(f"{place}: a text has more than {_LONGEST_TEXT:,} characters")
        return np.array(cells, str)
    try:
        rows = np.array(cells, object)
        are_whole = all(type(value) is int for value in rows.flat)
        return rows.astype(np.int64 if are_whole else np.float32)
    except (OverflowError, TypeError, ValueError):
        raise ValueError(
            f"{place}: expected lists of numbers of one length, or texts. Read other samples with "
            f'a function of your own, as data = "file.py:load"'
        ) from None


def _as_characters(parts: list[Part]) -> list[Part]:
    """Number the characters of texts that have one length, as Shakespeare's do."""
    texts = np.concatenate([part.features for part in parts])
    if np.ptp(np.char.str_len(texts)) or texts[0].lower().endswith((".jpg", ".png")):
        raise ValueError(
            'the samples are free text or file names; prepare them in data = "file.py:load"'
        )
    codes = texts.view(np.uint32).reshape(len(texts), -1)
    ids = np.unique(codes, return_inverse=True)[1].reshape(codes.shape)
    pieces = np.split(ids, [len(parts[0].features)])
    return [part._replace(features=piece) for part, piece in zip(parts, pieces, strict=False)]
