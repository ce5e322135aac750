import numpy as np
import pytest
from scipy.optimize import minimize
from truth import top_eigenvalue, with_cluster

import fedrobust as fr


def test_integers_and_flat_samples_give_a_real_mean():
    assert fr.robust_mean([1, 2, 2, 1, 10**9], eps=0.2).value == pytest.approx(1.5)


@pytest.mark.parametrize("estimate", [fr.robust_mean, fr.heavy_tailed_mean])
@pytest.mark.parametrize("size", [2, 3, 4, 30, 500])
def test_rows_with_nan_are_rejected(estimate, size, rng):
    samples = rng.standard_normal((size, 3))
    samples[1, 2] = np.nan
    result = estimate(samples, eps=0.1, seed=0)
    assert list(result.rejected) == [1]
    assert result.value == pytest.approx(result.weights @ np.nan_to_num(samples))


@pytest.mark.parametrize("solver", ["mw_subgaussian", "gd_subgaussian"])
def test_subgaussian_error_is_nearly_linear_in_eps(solver, rng):
    honest = rng.standard_normal((4900, 4))
    for distance in (2, 3, 4, 6):
        value = fr.robust_mean(
            with_cluster(honest, 100, distance, rng), eps=0.02, solver=solver
        ).value
        assert np.linalg.norm(value - honest.mean(axis=0)) < 0.02 * 1.5 * np.sqrt(np.log(1 / 0.02))


def test_heavy_tails_cost_less_than_they_cost_the_sample_mean(rng):
    draws = rng.pareto(2.1, (300, 500, 5)) - 1 / 1.1
    ours = max(np.linalg.norm(fr.heavy_tailed_mean(draw, seed=0).value) for draw in draws)
    assert ours < 0.6 * np.linalg.norm(draws.mean(axis=1), axis=1).max()


@pytest.mark.parametrize("eps", [0.01, 0.1, 0.3])
@pytest.mark.parametrize("distance", [3, 30, 1e12])
def test_heavy_tails_and_corruption_at_once(eps, distance, rng):
    honest = rng.standard_t(3, (round(2000 * (1 - eps)), 5)) / np.sqrt(3)
    samples = with_cluster(honest, 2000 - len(honest), distance, rng)
    value = fr.heavy_tailed_mean(samples, eps=eps, seed=0).value
    assert np.linalg.norm(value) < 2 * np.sqrt(eps) + 0.1


@pytest.mark.parametrize("delta", [0, 1, float("nan"), "0.1"])
def test_delta_is_a_probability(delta):
    with pytest.raises(ValueError, match="delta must be"):
        fr.heavy_tailed_mean(np.eye(3), delta=delta)


def moment(offsets, weights):
    return np.linalg.norm(offsets * np.sqrt(np.maximum(weights, 0))[:, None], 2) ** 2


@pytest.mark.parametrize("dimension", [1, 3, 40])
@pytest.mark.parametrize("shift", [0, 2])
def test_centrality_brackets_a_general_optimiser(dimension, shift, rng):
    points, center = rng.standard_t(3, (20, dimension)), np.full(dimension, shift)
    found = fr.centrality(points, center=center, eps=0.2, seed=0)
    best = minimize(
        lambda weights: moment(points - center, weights),
        np.full(20, 1 / 20),
        bounds=[(0, 1 / 16)] * 20,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    )
    assert found.lower <= best.fun * (1 + 1e-6)
    assert found.upper <= 1.05 * found.lower
    assert found.upper == pytest.approx(moment(points - center, found.weights))
    assert found.weights.sum() == pytest.approx(1)
    assert found.weights.max() <= 1 / 16 + 1e-12


def test_a_witness_shows_that_a_point_is_no_centre(rng):
    points = rng.standard_normal((200, 10))
    points[:60] += 40 * np.eye(10)[np.arange(60) % 3]
    found = fr.centrality(points, center=np.zeros(10), eps=0.1, seed=0)
    direction = found.witness(bound=100)
    assert np.linalg.norm(direction) == pytest.approx(1)
    assert np.mean(abs(points @ direction) >= 10) > 0.1
    assert found.reach >= 0.1 * np.sqrt(found.lower)


def test_a_true_centre_has_no_witness_despite_far_outliers(rng):
    honest = rng.standard_normal((90, 6))
    points = np.vstack([honest, np.full((10, 6), 1e300)])
    found = fr.centrality(points, center=honest.mean(axis=0), eps=0.1, share=0.4, seed=0)
    assert found.upper == pytest.approx(top_eigenvalue(honest))
    assert found.witness(bound=1.01 * found.upper * 0.9 / 0.3) is None


@pytest.mark.parametrize("outliers", [0, 2])
def test_centrality_of_coinciding_points(outliers):
    points = np.ones((10, 3))
    points[:outliers] = 5
    found = fr.centrality(points, center=np.ones(3), eps=0.2)
    assert (found.lower, found.upper, found.reach) == (0, 0, 0)


@pytest.mark.parametrize(
    ("points", "center", "message"),
    [(np.eye(3), [0, 0], "3 finite numbers"), (np.eye(1001), np.zeros(1001), "at most 1,000")],
)
def test_centrality_refuses(points, center, message):
    with pytest.raises(ValueError, match=message):
        fr.centrality(points, center=center)
