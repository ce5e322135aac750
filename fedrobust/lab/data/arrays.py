"""Data sets that are stored as arrays: .npz archives, the MNIST family and CIFAR."""

from pathlib import Path

import numpy as np

from fedrobust.files import read_arrays
from fedrobust.files.idx import MOST_VALUES, read_idx
from fedrobust.geometry import Array
from fedrobust.lab.data.prepared import Part, Stored
from fedrobust.lab.data.splits import LABEL_NAMES, joined, split_named, words

_TOKEN_NAMES = ("input_ids", "tokens", "ids")
_FEATURE_NAMES = ("x", "features", "images", "image", "imgs", "data", "inputs", *_TOKEN_NAMES)
_CIFAR_SHAPE = (3, 32, 32)
_CIFAR_PIXELS = 3 * 32 * 32
CIFAR_PICKLES = ("data_batch_1", "batches.meta", "meta")  # the names of files, at any depth
USE_BINARY_CIFAR = (
    "this looks like CIFAR's Python version, whose files are pickles and could run any code. "
    'Download the "binary version" from the same page, unpack it, and name that folder'
)


def from_npz(path: Path, label: str | None, user: str | None) -> Stored:
    """Read arrays named like x and y, train_images and train_labels, or X_test and Y_test."""
    arrays = read_arrays(path, most_values=MOST_VALUES)
    splits: dict[str | None, dict[str, Array]] = {}
    for name, array in arrays.items():
        role = "_".join(word for word in words(name) if not split_named(word))
        splits.setdefault(split_named(name), {})[role] = array
    label_names = ("_".join(words(label)),) if label else LABEL_NAMES

    parts = {}
    are_tokens = False
    for split, roles in splits.items():
        features = [name for name in _FEATURE_NAMES if name in roles]
        labels = [name for name in label_names if name in roles]
        if features and labels:
            parts[split] = Part(roles[features[0]], roles[labels[0]])
            are_tokens |= features[0] in _TOKEN_NAMES
        elif split is not None and (features or labels):
            raise ValueError(f"the {split} part lacks its features or its labels; got {[*arrays]}")
    if not parts:
        raise ValueError(
            f"expected x and y, or x_train, y_train, x_test and y_test; got {[*arrays]}"
        )
    stored = joined(parts)._replace(are_tokens=are_tokens)
    read = {id(array) for part in parts.values() for array in part}
    unused = [
        repr(name)
        for name, array in arrays.items()
        if id(array) not in read and name.lower() != (user or "").lower()
    ]
    if unused:
        stored = stored._replace(notes=(*stored.notes, f"Left out the arrays {', '.join(unused)}."))
    if not user:
        return stored
    owners = [array for name, array in arrays.items() if name.lower() == user.lower()]
    if not owners:
        raise ValueError(f"there is no array {user!r} of users; got {[*arrays]}")
    return stored._replace(training=stored.training._replace(users=owners[0]))


def from_idx(folder: Path) -> Stored:
    training, held_out = (
        Part(read_idx(folder, f"{split}-images"), read_idx(folder, f"{split}-labels"))
        for split in ("train", "t10k")
    )
    return Stored(training, held_out)


def cifar_files(folder: Path) -> list[Path]:
    """Return the training files of CIFAR's binary version, in this folder or one below."""
    for pattern in ("data_batch_*.bin", "train.bin", "*/data_batch_*.bin", "*/train.bin"):
        found = sorted(folder.glob(pattern))
        if len({path.parent for path in found}) > 1:
            raise ValueError("it holds several data sets; name the folder of one")
        if found:
            return found
    return []


def from_cifar(training: list[Path], label: str | None) -> Stored:
    """CIFAR-10 has one byte of label before each image. CIFAR-100 has a coarse and a fine one."""
    is_hundred = training[0].name == "train.bin"
    if label not in ((None, "fine_label", "coarse_label") if is_hundred else (None, "label")):
        raise ValueError('only CIFAR-100 has a choice of label: "fine_label" or "coarse_label"')
    place = int(is_hundred and label != "coarse_label")
    width = 1 + is_hundred + _CIFAR_PIXELS
    test = training[0].with_name("test.bin" if is_hundred else "test_batch.bin")
    splits = [training, [test]] if test.exists() else [training]
    if sum(path.stat().st_size for paths in splits for path in paths) > MOST_VALUES:
        raise ValueError(f"it exceeds the limit of {MOST_VALUES:,} values")

    def part(paths: list[Path]) -> Part:
        records = np.concatenate([_records(path, width) for path in paths])
        labels = records[:, place]
        if labels.max() >= (100 if is_hundred else 10):
            raise ValueError(f"a label is {labels.max()}, so these are not CIFAR's files")
        return Part(records[:, -_CIFAR_PIXELS:].reshape(-1, *_CIFAR_SHAPE), labels)

    return Stored(part(training), part([test]) if test.exists() else None)


def _records(path: Path, width: int) -> Array:
    size = path.stat().st_size
    if not size or size % width:
        raise ValueError(f"{path.name} is cut short, or not CIFAR's: a record has {width} bytes")
    return np.fromfile(path, np.uint8).reshape(-1, width)
