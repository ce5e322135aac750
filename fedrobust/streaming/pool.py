"""Memory for rows that is used again in the next round.

Fresh memory from the system takes longer to touch than an update takes to copy.
"""

import weakref
from typing import Any

import numpy as np

from fedrobust.geometry import Array

_LEAST_POOLED_BYTES = 2**17  # The allocator itself keeps smaller blocks.
_LINE_BYTES = 64


class _Loan:
    """The owner of a row, and so of every view of it. Its memory is free once it is gone."""

    def __init__(self, block: Array, size: int, dtype: np.dtype[Any]) -> None:
        self._block = block
        start = block.ctypes.data + -block.ctypes.data % _LINE_BYTES
        self.__array_interface__ = {
            "version": 3,
            "shape": (size,),
            "typestr": dtype.str,
            "data": (start, False),
        }


class RowPool:
    """Gives out rows of one size. It takes a row back only when nothing refers to it any more."""

    def __init__(self, size: int, dtype: np.dtype[Any]) -> None:
        self._size = size
        self._dtype = dtype
        self._blocks: dict[weakref.ref[_Loan], Array] = {}
        self._returned: list[weakref.ref[_Loan]] = []

    def take(self) -> Array:
        """Return a row with any content."""
        size = self._size * self._dtype.itemsize
        if size < _LEAST_POOLED_BYTES:
            return np.empty(self._size, self._dtype)
        block = self._spare()
        if block is None:
            block = np.empty(size + _LINE_BYTES, np.uint8)
        loan = _Loan(block, self._size, self._dtype)
        # A callback that is written in Python would swallow a Ctrl-C.
        self._blocks[weakref.ref(loan, self._returned.append)] = block
        return np.asarray(loan)

    def trim(self) -> None:
        """Give the spare rows back to the system."""
        while self._spare() is not None:
            pass

    def __reduce__(self) -> tuple[Any, ...]:
        return RowPool, (self._size, self._dtype)

    def _spare(self) -> Array | None:
        try:
            return self._blocks.pop(self._returned.pop(), None)
        except IndexError:  # Threads screen their updates side by side, so asking first is no use.
            return None
