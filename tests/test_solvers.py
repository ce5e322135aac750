from itertools import combinations

import numpy as np
import pytest
from truth import error_in_units, top_eigenvalue, with_cluster

import fedrobust as fr
from fedrobust.solvers import SOLVERS
from fedrobust.solvers.descent import implausibility, one_dimensional_filter, surely_kept

TARGETS = {"filter": 1.25, "que": 1.6}


@pytest.mark.parametrize("shape", [(40, 2000), (400, 20)])
def test_error_is_small_at_every_attack_strength(solver, shape, rng):
    honest = rng.standard_normal(shape)
    attackers = len(honest) // 4
    for distance in np.geomspace(0.5, 1e4, 30):
        result = fr.reweigh(with_cluster(honest, attackers, distance, rng), eps=0.2, solver=solver)
        assert error_in_units(result.center, honest, attackers) < TARGETS[solver]


def test_attackers_spread_over_directions_and_scales(solver, rng):
    honest = rng.standard_normal((80, 300))
    for growth in (1, 1.2, 2):
        forged = 40 * np.eye(20, 300) * growth ** np.arange(20)[:, None]
        result = fr.reweigh(np.vstack([honest, forged]), eps=0.2, solver=solver)
        assert error_in_units(result.center, honest, 20) < TARGETS[solver]


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize(("clients", "attackers"), [(15, 5), (20, 8), (5, 2)])
@pytest.mark.parametrize("solver", ["filter", "que", "median_filter"])
def test_a_tight_third_of_attackers_cannot_take_all_weight(solver, clients, attackers, noise, rng):
    honest = rng.standard_normal((clients - attackers, 100))
    counts = np.r_[rng.uniform(0.4, 1, len(honest)), np.ones(attackers)]
    for shift in (0.1, 0.3, 0.5):  # They stay nearer to the middle than any honest client.
        forged = honest.mean(axis=0) + shift + noise * rng.standard_normal((attackers, 100))
        updates = np.vstack([honest, forged])
        result = fr.aggregate(updates, byzantine=attackers, counts=counts, rule=solver)
        assert result.weights[len(honest) :].sum() < 0.8


@pytest.mark.parametrize("attackers", [1, 2, 3])
def test_an_iterate_is_charged_for_the_least_that_any_honest_set_kept(attackers, rng):
    prior = np.full(9, 1 / 9)
    eps = attackers / 9
    for left in np.geomspace(1e-3, 1, 20):  # of the weight of all but three points
        weights = rng.permutation(np.r_[np.ones(3), left * rng.uniform(size=6)])
        shares = weights / weights.sum()
        kept = min(map(sum, combinations(shares, 9 - attackers))) / (1 - eps)
        assert surely_kept(shares / prior, prior, eps) == pytest.approx(kept)
        penalty = max((9 * shares.max()) ** 1.5, 1 / kept)
        assert implausibility(2.0, shares, prior, eps) == pytest.approx(2 * penalty)


def test_a_five_sigma_cluster_in_200_dimensions(solver, rng):
    points = with_cluster(rng.standard_normal((1800, 200)), 200, 5, rng)
    assert fr.reweigh(points, eps=0.1, solver=solver).weights[1800:].sum() < 0.025


def test_a_shift_that_hides_in_every_chunk_is_seen_whole(solver, rng):
    honest = rng.standard_normal((40, 50_000), dtype=np.float32)
    chunk_spread = np.sqrt(top_eigenvalue(honest[:, :1000]))
    forged = np.tile(honest.mean(axis=0) + 1.5 * chunk_spread / np.sqrt(1000), (10, 1))
    result = fr.aggregate(np.vstack([honest, 5 * forged]), byzantine=10, rule=solver)
    assert result.weights[40:].sum() < 0.02


@pytest.mark.parametrize("shape", [(30, 100), (100, 5)])
def test_the_result_describes_its_own_weights(solver, shape, rng):
    points = with_cluster(rng.standard_normal(shape), 5, 4, rng)
    result = fr.reweigh(points, eps=0.2, solver=solver)
    assert result.weights.sum() == pytest.approx(1)
    assert result.center == pytest.approx(result.weights @ points)
    assert result.spectral_norm == pytest.approx(top_eigenvalue(points, result.weights))


def test_a_met_bound_removes_nothing(solver, rng):
    points = rng.standard_normal((50, 10))
    result = fr.reweigh(points, solver=solver, bound=top_eigenvalue(points))
    assert result.weights == pytest.approx(np.full(50, 0.02))


@pytest.mark.parametrize("share", [0.9, 0.3, 0.01])
def test_one_dimensional_filter_takes_the_least_power(share, rng):
    weights, scores = rng.uniform(size=50), rng.exponential(size=50) ** 2
    goal = share * weights @ scores
    literal = weights.copy()
    while literal @ scores > goal:
        literal *= 1 - scores / scores.max()
    assert one_dimensional_filter(weights, scores, goal) == pytest.approx(literal)


def drop_farthest(cloud, eps, bound, rng):
    distances = cloud.squared_distances(cloud.prior)
    return cloud.prior * (distances < distances.max())


def test_a_users_function_is_a_solver_and_a_rule():
    points = [[0.0], [1.0], [2.0], [3.0], [7.0]]
    assert fr.reweigh(points, eps=0.2, solver=drop_farthest).center == pytest.approx([1.5])
    assert fr.aggregate(points, byzantine=1, rule=drop_farthest).value == pytest.approx([1.5])


@pytest.mark.parametrize("returned", [np.ones(2), -np.ones(5), np.zeros(5), np.full(5, np.nan)])
def test_a_solvers_bad_weights_are_refused(returned):
    with pytest.raises(ValueError, match="the solver must return"):
        fr.reweigh(np.eye(5), eps=0.2, solver=lambda *_: returned)


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (np.eye(3), {"eps": 0.5}, "below 0.5"),
        (np.eye(3), {"eps": float("nan")}, "eps must be"),
        (np.eye(3), {"bound": -1}, "bound must be"),
        (np.eye(3), {"solver": "qeu"}, "Did you mean 'que'"),
        ([[1.0], [np.nan]], {}, "first row 1"),
        ([[1.0], [1.0, 2.0]], {}, "differ in length"),
        (np.empty((0, 3)), {}, "non-empty"),
    ],
)
def test_the_callers_mistakes(points, options, message):
    with pytest.raises(ValueError, match=message):
        fr.reweigh(points, **options)


@pytest.mark.parametrize("directions", [1, 120])
def test_many_attackers_go_in_few_steps(directions, solver, rng):
    honest = rng.standard_normal((480, 1000))
    ladder = np.geomspace(1, 20, 120)[:, None]
    forged = ladder * rng.standard_normal((directions, 1000))
    solves = []

    def counting(cloud, *arguments):
        top_axis = cloud.top_axis
        cloud.top_axis = lambda weights: solves.append(1) or top_axis(weights)
        return SOLVERS[solver](cloud, *arguments)

    result = fr.aggregate(np.vstack([honest, forged]), byzantine=120, rule=counting, seed=0)
    assert len(solves) <= 40
    assert error_in_units(result.value, honest, 120) < 0.5
