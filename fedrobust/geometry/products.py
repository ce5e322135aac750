"""The inner products of a block's rows, by the fastest BLAS route."""

import numpy as np

from fedrobust.geometry.rows import TILE_WIDTH, Array
from fedrobust.geometry.threads import has_small_matrix_kernels

_MOST_TILE_PRODUCTS = 1200  # OpenBLAS's limit for its small-matrix kernels
_STRIP_HEIGHTS = (12, 8)


def inner_products(block: Array) -> Array:
    """Return a matrix whose lower triangle is that of `block @ block.T`.

    With few rows, BLAS spends as long repacking the block as multiplying it. Its kernels for small
    matrices read in place, so where they exist the block is cut into tiles that they accept.
    """
    size, width = block.shape
    height = next((h for h in _STRIP_HEIGHTS if h * size <= _MOST_TILE_PRODUCTS), 0)
    is_worth_tiling = height and size > 1 and width >= TILE_WIDTH and block.dtype == np.float32
    if not (is_worth_tiling and has_small_matrix_kernels()):
        return np.asarray(block @ block.T)
    even = width - width % TILE_WIDTH
    tiles = block[:, :even].reshape(size, -1, TILE_WIDTH).swapaxes(0, 1)
    products = np.zeros((len(tiles), size, size), block.dtype)
    # NumPy sends a matrix times its own transpose down the repacking route, so no strip starts
    # at row 0.
    products[:, 0, 0] = np.vecdot(tiles[:, 0], tiles[:, 0])
    for stop in range(size, 1, -height):
        strip = slice(max(stop - height, 1), stop)
        np.matmul(tiles[:, strip], tiles[:, :stop].mT, out=products[:, strip, :stop])
    if even < width:
        products[0] += block[:, even:] @ block[:, even:].T
    return np.asarray(products.sum(axis=0))
