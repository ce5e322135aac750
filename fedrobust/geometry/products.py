"""The inner products of a block's rows, by the fastest BLAS route."""

import numpy as np

from fedrobust.geometry.rows import TILE_WIDTH, Array
from fedrobust.geometry.threads import has_small_matrix_kernels

_TILE_HEIGHT = 20
_MOST_TILED_ROWS = 160


def inner_products(block: Array) -> Array:
    """Return a matrix whose lower triangle is that of `block @ block.T`.

    With few rows, BLAS spends as long repacking the block as multiplying it. Its kernels for small
    matrices read in place, so where they exist the block is cut into tiles that they accept.
    """
    size, width = block.shape
    is_worth_tiling = 2 <= size <= _MOST_TILED_ROWS and width >= TILE_WIDTH
    if not (is_worth_tiling and block.dtype == np.float32 and has_small_matrix_kernels()):
        return np.asarray(block @ block.T)
    pieces = -(-width // TILE_WIDTH)
    even = width - width % (16 * pieces)
    products = _tiled(block[:, :even].reshape(size, pieces, -1).swapaxes(0, 1))
    if even < width:
        products += block[:, even:] @ block[:, even:].T
    return products


def _tiled(pieces: Array) -> Array:
    count, size, width = pieces.shape
    products = np.zeros((count, size, size), pieces.dtype)
    for start in range(0, size, _TILE_HEIGHT):
        rows = slice(start, start + _TILE_HEIGHT)
        tile = pieces[:, rows]
        if start:
            above = pieces[:, :start].reshape(count, -1, _TILE_HEIGHT, width)
            cross = above @ tile.mT[:, None]
            products[:, rows, :start] = cross.reshape(count, start, -1).mT
        # NumPy sends a matrix times its own transpose down the repacking route. One row less does not.
        products[:, rows, rows][:, 1:] = tile[:, 1:] @ tile.mT
    firsts = np.arange(0, size, _TILE_HEIGHT)
    products[:, firsts, firsts] = np.vecdot(pieces[:, ::_TILE_HEIGHT], pieces[:, ::_TILE_HEIGHT])
    return np.asarray(products.sum(axis=0))
