"""Products BA of thin factors, compared and averaged without ever being formed."""

from collections.abc import Sequence

import numpy as np

from fedrobust.geometry.rows import Array

_MOST_VALUES = 2**22
_MOST_RATIO = 1e3  # between a sound factor's singular values, and between the largest and 1
_ROUNDING = 1e-13  # of a product's largest singular value
_MOST_CANCELLING = 4.0  # Terms that much longer than their sum magnify its rounding error as much.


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


def firmness(factor: Array) -> float:
    """Return a wide factor's least singular value, or 0 if it is ill-conditioned or badly scaled.

    Above 0, the other factor can hide no huge values that cancel in the product.
    """
    if len(factor) > factor.shape[1] or not np.abs(factor).max() <= _MOST_RATIO:
        return 0.0
    most, least = np.linalg.svd(factor.astype(float), compute_uv=False)[[0, -1]]
    is_sound = 1 / _MOST_RATIO <= most <= _MOST_RATIO * min(least, 1)
    return float(least) if is_sound else 0.0


def factored_like(
    left: Array, right: Array, old_left: Array, old_right: Array
) -> tuple[Array, Array]:
    """Return factors of the same product that lie near the old ones, whose rank is no lower.

    The firmer old factor is only turned, by the least angle, so nothing in the product can make it
    ill-conditioned. The old product gives the old factors back.
    """
    firm = firmness(old_right)
    if firmness(old_left.T) > firm:
        right, left = factored_like(right.T, left.T, old_right.T, old_left.T)
        return left.T, right.T
    with np.errstate(over="ignore"):
        length = np.linalg.norm(left) * np.linalg.norm(right)
    if not (firm and np.isfinite(length)):
        return left, right
    left, right = _completed(left, right, old_right)
    basis, values, _ = np.linalg.svd(old_right, full_matrices=False)
    near_left, near_right = _turned(left, right, basis * values, old_right)
    terms = np.linalg.norm(near_left, axis=0) * np.linalg.norm(near_right, axis=1)
    if np.linalg.norm(terms) > _MOST_CANCELLING * np.linalg.norm(left):
        return _turned(left, right, basis * values.mean(), old_right)
    return near_left, near_right


def _completed(left: Array, right: Array, old_right: Array) -> tuple[Array, Array]:
    """Make `right` orthonormal. The rows that the product leaves open come from the old factor."""
    left, right, _ = refactored(left, right, len(old_right))
    values = np.linalg.norm(left, axis=0)
    is_needed = values > _ROUNDING * values.max()
    left = left[:, is_needed]
    right = right[is_needed]
    missing = len(old_right) - len(right)
    *_, spare = np.linalg.svd(old_right - old_right @ right.T @ right, full_matrices=False)
    return np.pad(left, ((0, 0), (0, missing))), np.vstack([right, spare[:missing]])


def _turned(left: Array, right: Array, stretch: Array, target: Array) -> tuple[Array, Array]:
    """Turn `right`'s orthonormal rows so that, stretched, they lie nearest the `target`."""
    u, _, vt = np.linalg.svd(stretch.T @ target @ right.T)  # orthogonal Procrustes
    change = stretch @ u @ vt
    return left @ np.linalg.inv(change), change @ right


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
