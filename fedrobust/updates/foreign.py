"""Sparse and pandas leaves, and back. Their libraries are imported only by whoever has one."""

import sys
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np

from fedrobust.geometry import Array
from fedrobust.updates.tensors import as_array, as_tensor, is_tensor

Labels: TypeAlias = tuple[tuple[Hashable, ...], ...]  # along each axis
_SCIPY_FORMATS = ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")


def sparse_format(value: Any) -> str | None:
    """Return PyTorch's name for a sparse tensor's layout, or SciPy's for a sparse array's class."""
    if is_tensor(value):
        layout = str(value.layout).removeprefix("torch.")
        if layout == "sparse_coo":
            return f"{layout}/{value.sparse_dim()}"
        return layout if layout in ("sparse_csr", "sparse_csc") else None
    scipy = sys.modules.get("scipy.sparse")
    return type(value).__name__ if scipy and scipy.issparse(value) else None


class Sparse:
    """A sparse leaf. It is made dense only after its shape is checked, since that may be huge."""

    def __init__(self, value: Any) -> None:
        self._value = value
        self.shape = tuple(value.shape)
        empty = sys.modules["torch"].empty(0, dtype=value.dtype) if is_tensor(value) else None
        self.dtype = value.dtype if empty is None else as_array(empty).dtype

    def __array__(self, *_: Any, **__: Any) -> Array:
        value = self._value
        return as_array(value.detach().to_dense() if is_tensor(value) else value.toarray())


def as_sparse(array: Array, name: str, device: str | None) -> Any:
    if device is None:
        import scipy.sparse

        is_known = name[:3] in _SCIPY_FORMATS and name[3:] in ("_array", "_matrix")
        return getattr(scipy.sparse, name if is_known else "coo_array")(array)
    layout, _, dimensions = name.partition("/")
    tensor = as_tensor(array, device)
    return tensor.to_sparse(int(dimensions)) if dimensions else getattr(tensor, f"to_{layout}")()


def labels_of(value: Any) -> Labels | None:
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(value, pandas.Series | pandas.DataFrame):
        return tuple(tuple(axis.tolist()) for axis in value.axes)
    return None


def labelled_values(value: Any) -> Array:
    """Nullable and mixed columns would come out as objects. Text must stay so, to be refused."""
    array = np.asarray(value)
    dtypes = value.dtypes if array.ndim == 2 else [value.dtype]
    if array.dtype == object and all(dtype.kind in "biuf" for dtype in dtypes):
        return np.asarray(value.to_numpy(float, na_value=np.nan))
    return array


def aligned(array: Array, labels: Labels, wanted: Labels) -> Array | None:
    """Return the array in the order of the `wanted` labels, or None if it has others."""
    for axis, (own, other) in enumerate(zip(labels, wanted, strict=True)):
        if own != other:
            place = {label: index for index, label in enumerate(own)}
            if len(place) < len(own) or place.keys() != set(other):
                return None
            array = array.take([place[label] for label in other], axis)
    return array


def as_labelled(array: Array, labels: Labels) -> Any:
    import pandas

    kind = pandas.Series if array.ndim == 1 else pandas.DataFrame
    return kind(array, *(pandas.Index(list(axis)) for axis in labels))
