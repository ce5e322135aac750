"""Slow, literal versions of what the library computes."""

import numpy as np


def covariance(points, weights=None):
    points = np.asarray(points, float).reshape(len(points), -1)
    return np.atleast_2d(np.cov(points, rowvar=False, aweights=weights, ddof=0))


def top_eigenvalue(points, weights=None):
    points = np.asarray(points, float).reshape(len(points), -1)
    weights = np.ones(len(points)) if weights is None else weights
    points, weights = points[weights > 0], weights[weights > 0] / weights.sum()
    return np.linalg.norm((points - weights @ points) * np.sqrt(weights)[:, None], 2) ** 2


def error_in_units(value, honest, attackers):
    """The distance from the honest mean over sqrt(top honest eigenvalue x f / (n - f))."""
    honest = np.asarray(honest, float)
    scale = np.abs(honest - honest[0]).max()
    unit = np.sqrt(top_eigenvalue((honest - honest[0]) / scale) * attackers / len(honest))
    return np.linalg.norm((np.asarray(value, float) - honest.mean(axis=0)) / scale) / unit


def with_cluster(honest, attackers, distance, rng):
    """Add attackers in one spot, `distance` top standard deviations from the honest mean."""
    direction = rng.standard_normal(honest.shape[1])
    shift = distance * np.sqrt(top_eigenvalue(honest)) * direction / np.linalg.norm(direction)
    forged = np.tile(honest.mean(axis=0) + shift, (attackers, 1))
    return np.vstack([honest, forged]).astype(honest.dtype)
