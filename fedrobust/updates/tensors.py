"""PyTorch tensors as arrays and back. PyTorch is imported only by whoever has a tensor."""

import sys
from typing import Any

import numpy as np

from fedrobust.geometry import Array


def is_tensor(value: object) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def is_module(value: object) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].nn.Module)


def as_array(value: Any) -> Array:
    """Return a view of an array or a CPU tensor, and a copy of a tensor on another device."""
    if not is_tensor(value):
        return np.asarray(value)
    torch = sys.modules["torch"]
    if value.is_quantized:
        raise TypeError(
            "it is a quantised tensor; send its dequantize(), or its int_repr() and scale"
        )
    if value.dtype != torch.bfloat16:
        return np.asarray(value.numpy(force=True))
    return as_array(value.detach().view(torch.int16)).view(dtype_named("bfloat16"))


def as_tensor(array: Array, device: str) -> Any:
    import torch

    if array.dtype.name == "bfloat16":
        return torch.from_numpy(array.view(np.int16)).view(torch.bfloat16).to(device)
    return torch.from_numpy(array).to(device)


def dtype_named(name: str) -> np.dtype[Any]:
    if name != "bfloat16":
        return np.dtype(name)
    from ml_dtypes import bfloat16  # NumPy has none of its own.

    dtype: np.dtype[Any] = np.dtype(bfloat16)
    return dtype


def is_float(dtype: np.dtype[Any]) -> bool:
    return dtype.kind == "f" or (dtype.kind == "V" and dtype.name == "bfloat16")


def is_number(dtype: np.dtype[Any]) -> bool:
    return is_real(dtype) or dtype.kind == "c"


def is_real(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biu" or is_float(dtype)


def float_steps(dtype: np.dtype[Any]) -> tuple[float, float]:
    """Return the gap between a dtype's values at 1 and at 0. Integers are exact, and have none."""
    if dtype.kind in "fc":
        return float(np.finfo(dtype).eps), float(np.finfo(dtype).smallest_subnormal)
    return (2.0**-7, 2.0**-133) if is_float(dtype) else (0.0, 0.0)


def largest_float(dtype: np.dtype[Any]) -> float:
    if dtype.kind != "f":
        return (2 - 2.0**-7) * 2.0**127
    return min(float(np.finfo(dtype).max), sys.float_info.max)
