"""The names that published data sets give their parts."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from fedrobust.files.wording import listing, quote
from fedrobust.lab.data.prepared import Part, Stored

_SPELLINGS = {
    "train": ("train", "training", "trn"),
    "test": ("test", "testing", "tst"),
    "validation": ("val", "valid", "validation", "dev", "eval"),
}
_SHARD_NUMBER = re.compile(r"[0-9a-f]{16}|\d+")  # Hugging Face may add a hash.
LABEL_NAMES = ("label", "labels", "class", "target", "y", "fine_label", "targets")


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())


def split_named(name: str) -> str | None:
    """Return "train", "test" or "validation" if a word of the name says so."""
    for word in reversed(words(name)):
        for split, spellings in _SPELLINGS.items():
            if word in spellings:
                return split
    return None


def by_split(paths: Iterable[Path], root: Path) -> dict[str | None, list[Path]]:
    """Group files by the split that their names, or their folders' below `root`, give."""
    groups: dict[str | None, list[Path]] = {}
    for path in sorted(paths):
        groups.setdefault(split_named(str(path.relative_to(root))), []).append(path)
    return groups


def chosen_splits(found: Iterable[str | None]) -> tuple[list[str | None], tuple[str, ...]]:
    """Return the split to train on, then any to hold out; and a note on the rest."""
    present = list(found)
    if len(present) == 1:
        return present, ()
    if "train" not in present:
        raise ValueError(
            "it has several parts, and none is named train, as in x_train or train.csv"
        )
    held_out = [split for split in ("test", "validation") if split in present][:1]
    chosen: list[str | None] = ["train", *held_out]
    unused = [split or "unnamed" for split in present if split not in chosen]
    notes = (f"Left out the {' and the '.join(unused)} part.",) if unused else ()
    return chosen, notes


def joining_notes(files: Mapping[str | None, list[Path]], root: Path) -> tuple[str, ...]:
    """Tell of files that are read as one set, unless they are numbered shards in one folder."""
    kinds: dict[tuple[Path, str], str] = {}
    for path in files[chosen_splits(files)[0][0]]:
        unnumbered = _SHARD_NUMBER.sub("", path.name)
        kinds.setdefault((path.parent, unnumbered), path.relative_to(root).as_posix())
    if len(kinds) < 2:
        return ()
    names = listing([quote(name) for name in kinds.values()])
    return (f"Joined {names} into one data set. If they are separate sets, name only one.",)


def joined(parts: Mapping[str | None, Part]) -> Stored:
    chosen, notes = chosen_splits(parts)
    held_out = parts[chosen[1]] if len(chosen) > 1 else None
    return Stored(parts[chosen[0]], held_out, notes)
