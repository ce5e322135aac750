"""Parameters' gradients as one flat vector, and back."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import torch

from fedrobust.geometry import Array
from fedrobust.integrations.torch._private_names import has_fsdp_shard
from fedrobust.integrations.torch._rows import empty


class Flat(NamedTuple):
    """One real vector, a view of it for each parameter, and how many values each takes."""

    vector: Any
    views: list[Any]
    widths: Array


def check_plain(parameters: Collection[Any]) -> None:
    has_dtensor = any(hasattr(parameter, "placements") for parameter in parameters)
    if has_dtensor or has_fsdp_shard(parameters):
        raise TypeError(
            "a parameter is a DTensor or a shard, as FSDP and tensor parallelism make; every rank "
            "must hold its own gradient of the whole model"
        )


def flattened(parameters: list[Any], gradients: list[Any], parts: int) -> Flat:
    """Copy the gradients into a vector that splits into equal `parts`. None gives zeros."""
    dtypes = [getattr(parameter, "grad_dtype", None) or parameter.dtype for parameter in parameters]
    is_wide = any(dtype in (torch.float64, torch.complex128) for dtype in dtypes)
    sizes = np.array([p.numel() * (2 if p.is_complex() else 1) for p in parameters])
    widths = sizes
    if any(parameter.is_complex() for parameter in parameters):
        widths = sizes + sizes % 2  # A complex view must start at an even place.
    total = int(widths.sum())
    dtype = torch.float64 if is_wide else torch.float32
    vector = empty(total + -total % parts, dtype, parameters[0].device)
    vector[total:] = 0

    views = []
    spans = vector[:total].split(widths.tolist())
    for parameter, gradient, size, span in zip(parameters, gradients, sizes, spans, strict=True):
        span[size:] = 0
        view = span[:size]
        if parameter.is_complex():
            view = torch.view_as_complex(view.view(-1, 2))
        view = view.view(parameter.shape)
        if gradient is None:
            view.zero_()
        else:
            view.copy_(gradient.to_dense())
        views.append(view)
    return Flat(vector, views, widths)


def as_gradient(mean: Any, parameter: Any, sparse_dimensions: int) -> Any:
    own = parameter if parameter.grad is None else parameter.grad
    mean = mean.to(getattr(parameter, "grad_dtype", None) or own.dtype)
    if sparse_dimensions:
        is_coordinate = parameter.layout in (torch.strided, torch.sparse_coo)
        return (
            mean.to_sparse(sparse_dimensions)
            if is_coordinate
            else mean.to_sparse(layout=parameter.layout)
        )
    if parameter.is_contiguous():
        return mean
    return torch.empty_like(parameter, dtype=mean.dtype).copy_(mean)
