"""Products BA of thin factors, compared and averaged without ever being formed."""

from collections.abc import Sequence

import numpy as np

from fedrobust.geometry.rows import Array

_MOST_VALUES = 2**22


def refactored(left: Array, right: Array, rank: int) -> tuple[Array, Array, float]:
    """Return factors of the nearest product of at most that rank, and its distance.

    The right factor has orthonormal rows, even for a product of 0, so training can go on from it.
    """
    peaks = [float(np.abs(factor).max(initial=0)) or 1.0 for factor in (left, right)]
    left_basis, left_core = np.linalg.qr(left.astype(float) / peaks[0])
    right_basis, right_core = np.linalg.qr(right.T.astype(float) / peaks[1])
    u, values, vt = np.linalg.svd(left_core @ right_core.T, full_matrices=False)
    with np.errstate(over="ignore", invalid="ignore"):
        values *= peaks[0] * peaks[1]
        lost = float(np.hypot.reduce(values[rank:], initial=0))
        return left_basis @ u[:, :rank] * values[:rank], vt[:rank] @ right_basis.T, lost


def product_gram(lefts: Sequence[Array], rights: Sequence[Array]) -> Array:
    """Return ⟨B_i A_i, B_j A_j⟩, which is tr((B_iᵀ B_j)(A_j A_iᵀ)). Ranks may differ."""
    left = np.hstack(lefts, dtype=float).T
    right = np.vstack(rights, dtype=float)
    owners = np.repeat(np.arange(len(rights)), [len(factor) for factor in rights])
    starts = np.searchsorted(owners, np.arange(len(rights)))
    gram = np.zeros((len(rights), len(rights)))
    height = max(_MOST_VALUES // len(right), 1)
    with np.errstate(all="ignore"):
        for rows in (slice(top, top + height) for top in range(0, len(right), height)):
            terms = (left[rows] @ left.T) * (right[rows] @ right.T)
            np.add.at(gram, owners[rows], np.add.reduceat(terms, starts, axis=1))
    return gram
