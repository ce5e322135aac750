import numpy as np
import pytest
from scipy.optimize import linprog, minimize
from scipy.special import rel_entr

from fedrobust.solvers.projections import cheapest_weights, project_euclidean, project_kl


@pytest.fixture(params=range(20))
def problem(request):
    rng = np.random.default_rng(request.param)
    size = rng.integers(2, 12)
    return rng.uniform(0.1, 1, size) ** 3, rng.dirichlet(np.full(size, 5)) / rng.uniform(0.5, 0.99)


def optimum(objective, caps):
    return minimize(
        objective,
        caps / caps.sum(),
        bounds=[(1e-12, cap) for cap in caps],
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-14,
    ).x


def test_kl_projection_matches_a_general_optimiser(problem):
    weights, caps = problem
    best = optimum(lambda w: rel_entr(w, weights).sum(), caps)
    assert project_kl(weights, caps) == pytest.approx(best, abs=1e-5)


def test_euclidean_projection_matches_a_general_optimiser(problem):
    weights, caps = problem
    best = optimum(lambda w: ((w - weights + 0.3) ** 2).sum(), caps)
    assert project_euclidean(weights - 0.3, caps) == pytest.approx(best, abs=1e-5)


def test_cheapest_weights_match_a_linear_programme(problem):
    costs, caps = problem
    best = linprog(costs, A_eq=[np.ones(len(caps))], b_eq=[1], bounds=[(0, cap) for cap in caps])
    assert cheapest_weights(costs, caps) == pytest.approx(best.x)


@pytest.mark.parametrize("project", [project_kl, project_euclidean])
def test_caps_that_leave_no_choice(project):
    assert project(np.array([1.0, 0.0, 1e-9]), np.full(3, 1 / 3)) == pytest.approx([1 / 3] * 3)
