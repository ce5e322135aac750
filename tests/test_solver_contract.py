"""What every solver promises. Add your own to `CONTRACT` to hold it to the same."""

from itertools import combinations

import numpy as np
import pytest
from scipy.stats import ortho_group
from truth import error_in_units, top_eigenvalue, with_cluster

import fedrobust as fr
from fedrobust.solvers import SOLVERS

# For each solver: the multiple of eps that it may remove, and the multiple of `bound` it reaches.
CONTRACT = {
    "filter": (2, 1.5),
    "que": (2, 1.5),
    "median_filter": (2, 1.5),
    "mw": (1, 1.5),
    "gd": (1, 1.5),
    "mw_subgaussian": (1, 1.15),
    "gd_subgaussian": (1, 1.15),
}
pytestmark = pytest.mark.parametrize("solver", SOLVERS | CONTRACT)
SHAPES = pytest.mark.parametrize("shape", [(36, 80), (180, 8)])


def attacks(honest, attackers, rng):
    spread = np.sqrt(top_eigenvalue(honest))
    axes = np.eye(honest.shape[1])[np.arange(attackers) % honest.shape[1]]
    for distance in (2, 5, 20, 1e9):
        yield with_cluster(honest, attackers, distance, rng)
        yield np.vstack([honest, distance * spread * axes])
        yield np.vstack([honest, spread * axes * np.geomspace(1, distance, attackers)[:, None]])


@SHAPES
def test_a_bound_is_met_within_the_promised_set(solver, shape, rng):
    removal, factor = CONTRACT[solver]
    honest = rng.standard_normal(shape)
    bound = top_eigenvalue(honest)
    for points in attacks(honest, len(honest) // 9, rng):
        weights = fr.reweigh(points, eps=0.1, solver=solver, bound=bound).weights
        assert weights.min() >= 0
        assert weights.sum() == pytest.approx(1)
        assert weights.max() <= (1 + 1e-9) / (len(points) * (1 - removal * 0.1))
        assert top_eigenvalue(points, weights) <= factor * bound


@SHAPES
def test_no_bound_is_needed(solver, shape, rng):
    honest = rng.standard_normal(shape)
    for points in attacks(honest, len(honest) // 9, rng):
        center = fr.reweigh(points, eps=0.1, solver=solver).center
        assert error_in_units(center, honest, len(honest) // 9) < 1.6


@SHAPES
@pytest.mark.parametrize("change", ["translation", "rotation", "scaling", "permutation"])
def test_results_follow_the_points(solver, shape, change, rng):
    points = with_cluster(rng.standard_normal(shape), len(range(0, shape[0], 9)), 4, rng)
    shift = 1e3 * rng.standard_normal(shape[1]) * (change == "translation")
    turn = ortho_group.rvs(shape[1], random_state=0) if change == "rotation" else np.eye(shape[1])
    scale = -3e7 if change == "scaling" else 1
    order = rng.permutation(len(points)) if change == "permutation" else np.arange(len(points))
    before = fr.reweigh(points, eps=0.1, solver=solver)
    after = fr.reweigh(scale * points[order] @ turn + shift, eps=0.1, solver=solver)
    assert after.weights == pytest.approx(before.weights[order], abs=1e-6)
    assert (after.center - shift) / scale == pytest.approx(before.center @ turn, abs=1e-5)
    assert after.spectral_norm / scale**2 == pytest.approx(before.spectral_norm, rel=1e-5)


def test_small_cases_come_near_the_best_subset(solver, rng):
    for _ in range(15):
        points = rng.standard_t(1.5, (10, rng.integers(1, 15)))
        best = min(top_eigenvalue(points[list(kept)]) for kept in combinations(range(10), 8))
        found = fr.reweigh(points, eps=0.2, solver=solver, bound=best)
        assert found.spectral_norm <= 1.5 * best


@pytest.mark.parametrize("distance", [3, 10, 30, 100, 1e6])
def test_the_error_stays_bounded_near_one_half(solver, distance, rng):
    honest = rng.standard_normal((110, 5))
    center = fr.reweigh(with_cluster(honest, 90, distance, rng), eps=0.45, solver=solver).center
    assert np.linalg.norm(center - honest.mean(axis=0)) < 5


def test_the_name_works_everywhere(solver, rng):
    points = with_cluster(rng.standard_normal((18, 4)), 2, 6, rng)
    center = fr.reweigh(points, eps=0.1, solver=solver).center
    aggregator = fr.Aggregator(points[0], byzantine=2, rule=solver)
    for client, point in enumerate(points):
        aggregator.submit(client, point)
    assert aggregator.close_round().value == pytest.approx(center)
    assert fr.aggregate(points, byzantine=2, rule=solver).value == pytest.approx(center)
    assert fr.robust_mean(points, eps=0.1, solver=solver).value == pytest.approx(center)
