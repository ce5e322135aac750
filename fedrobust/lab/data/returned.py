"""What a user's own function returns: arrays, or PyTorch data sets."""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

import numpy as np

from fedrobust.files.idx import MOST_VALUES
from fedrobust.lab.data.prepared import Part, Stored
from fedrobust.lab.data.splits import LABEL_NAMES, joined, split_named
from fedrobust.updates.tensors import as_array

_EXPECTED = (
    "the function must return (features, labels), a data set of such pairs, or (training, test) "
    "with one of those in each"
)
_FEATURE_NAMES = ("x", "features", "input_ids", "pixel_values", "image", "img")
_USER_NAMES = ("users", "user")
_MOST_PASSES = 20  # over a data set, for a sampler that never ends


def from_returned(returned: Any) -> Stored:
    if isinstance(returned, Mapping) and all(split_named(str(key)) for key in returned):
        return joined({split_named(str(key)): _part(part) for key, part in returned.items()})
    is_pair = isinstance(returned, tuple | list) and len(returned) == 2
    if is_pair and not any(map(_is_array, returned)) and not _is_flat(returned[1]):
        return Stored(_part(returned[0]), _part(returned[1]))
    return Stored(_part(returned))


def _part(given: Any) -> Part:
    if isinstance(given, Mapping):
        return Part(*map(as_array, _fields(given)))
    if isinstance(given, tuple | list) and len(given) in (2, 3):
        return Part(*map(as_array, given))
    if isinstance(given, tuple) or _is_array(given):
        raise ValueError(_EXPECTED)
    return _gathered(given)


def _gathered(dataset: Any) -> Part:
    """Read each sample once, so any random transform in the data set is drawn only once."""
    if hasattr(dataset, "batch_size") and hasattr(dataset, "dataset"):  # a DataLoader
        rows = _sampled_rows(dataset)
        dataset = dataset.dataset if rows is None else map(dataset.dataset.__getitem__, rows)
    if hasattr(dataset, "__len__") and not isinstance(dataset, Iterable):
        dataset = map(dataset.__getitem__, range(len(dataset)))
    if not isinstance(dataset, Iterable) or isinstance(dataset, str):
        raise ValueError(f"{_EXPECTED}; got {type(dataset).__name__}")
    samples = []
    values = 0
    for sample in dataset:
        if isinstance(sample, Mapping):
            fields = _fields(sample)
        elif isinstance(sample, tuple | list) and len(sample) == 2:
            fields = list(sample)
        else:
            raise ValueError(f"each sample must be (features, label), got {type(sample).__name__}")
        samples.append([as_array(field) for field in fields])
        values += samples[-1][0].size
        if values > MOST_VALUES:
            raise ValueError(f"the data set exceeds the limit of {MOST_VALUES:,} values")
    if len({sample[0].shape for sample in samples}) != 1:
        raise ValueError("the samples differ in shape, or there are none; pad or scale them")
    return Part(*map(np.stack, zip(*samples, strict=True)))


def _sampled_rows(loader: Any) -> list[int] | None:
    """Return the rows that a loader can draw, or None for all. Samplers often make the split."""
    from torch.utils.data import IterableDataset  # Whoever has a loader has PyTorch.

    if isinstance(loader.dataset, IterableDataset):
        return None
    sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    if type(sampler).__name__ == "BatchSampler":  # It may drop the last rows.
        sampler = sampler.sampler
    if type(sampler).__name__ == "WeightedRandomSampler":
        return np.flatnonzero(as_array(sampler.weights)).tolist()
    if getattr(sampler, "data_source", None) is loader.dataset and hasattr(sampler, "replacement"):
        return None
    rows = set()
    for drawn in islice(sampler, _MOST_PASSES * len(loader.dataset)):
        rows.update(as_array(drawn).ravel().tolist())
    return sorted(rows)


def _fields(named: Mapping[Any, Any]) -> list[Any]:
    """Return the features, the labels, and any users."""
    spelt = {str(key).lower(): value for key, value in named.items()}
    found = []
    for names in (_FEATURE_NAMES, LABEL_NAMES, _USER_NAMES):
        present = [name for name in names if name in spelt]
        if present:
            found.append(spelt[present[0]])
        elif names is not _USER_NAMES:
            raise ValueError(f"expected a key among {names}, got {list(named)}")
    return found


def _is_array(value: Any) -> bool:
    return hasattr(value, "__array__")


def _is_flat(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and np.isscalar(value[0])
