"""Planted outliers in correlated columns of mixed scales: ours beside scikit-learn's MinCovDet."""

import time
import warnings
from collections.abc import Callable

import numpy as np
from sklearn.covariance import MinCovDet

import fedrobust as fr
from simulations.benchmarks.cohorts import Array

SHAPES = {(20, 6): 100, (200, 10): 100, (2_000, 20): 10, (100_000, 50): 1}  # and how many tables
KINDS = ("one column", "shifted", "scattered", "tight cluster", "uncorrelated")


def table(rows: int, columns: int, kind: str, seed: int) -> tuple[Array, int]:
    """Return a table whose first tenth or twentieth are outliers, and how many those are."""
    rng, planted = np.random.default_rng(seed), rows // (20 if seed % 2 else 10)
    white, lags = rng.standard_normal((rows, columns)), np.arange(columns)
    root = np.linalg.cholesky(0.8 ** np.abs(lags - lags[:, None]))
    shifts = rng.standard_normal((planted, columns))
    shifts *= (3 + np.sqrt(columns)) / np.linalg.norm(shifts, axis=1, keepdims=True)
    if kind == "tight cluster":
        white[:planted] /= 10
    white[:planted] += {"scattered": shifts, "shifted": shifts[0], "tight cluster": shifts[0]}.get(
        kind, 0
    )
    values = white @ root.T
    if kind == "one column":
        values[:planted, rng.integers(columns)] += 5
    if kind == "uncorrelated":
        values[:planted] = white[:planted]
    return (values + 10) * 10 ** rng.uniform(-3, 5, columns), planted


def ours(values: Array) -> Array:
    return -fr.robust_mean(values, standardize=True, seed=0).weights


def min_cov_det(values: Array) -> Array:
    scaled = values / values.std(axis=0)  # It is more accurate so.
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(MinCovDet(random_state=0).fit(scaled).mahalanobis(scaled))


def found(score: Callable[[Array], Array], values: Array, planted: int) -> float:
    """Return the share of the outliers among as many top rows. Ties count against them."""
    return float(np.mean(np.argsort(score(values), stable=True)[-planted:] < planted))


if __name__ == "__main__":
    print("| rows × columns |", *(f"{kind} |" for kind in KINDS), "seconds |")
    for (rows, columns), seeds in SHAPES.items():
        shares, seconds = [], []
        for score in (ours, min_cov_det):
            start = time.perf_counter()
            each = [
                [found(score, *table(rows, columns, k, s)) for s in range(seeds)] for k in KINDS
            ]
            seconds.append((time.perf_counter() - start) / seeds / len(KINDS))
            shares.append(np.mean(each, axis=1))
        cells = (f"{own:.1%} / {peer:.1%} |" for own, peer in zip(*shares, strict=True))
        print(f"| {rows:,} × {columns} |", *cells, "{:.2g} / {:.2g} |".format(*seconds), flush=True)
