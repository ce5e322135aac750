"""The laws, for strategies and attacks that are drawn at random."""

import numpy as np
import pytest
from generated_strategies import HOSTILE, Attack, Habits, models

from fedrobust.integrations.flower import defend
from simulations.benchmarks.bound_search import Cohort, worst_error
from simulations.benchmarks.own_averages import WEIGHINGS, own_average

pytestmark = pytest.mark.usefixtures("_in_a_flower_run")


@pytest.mark.parametrize("seed", range(30))
def test_without_a_budget_the_job_is_unchanged(seed):
    habits = Habits.drawn(seed)
    found = models(defend(habits.strategy(), byzantine=0))
    np.testing.assert_allclose(found, models(habits.strategy()), rtol=1e-5)


@pytest.mark.parametrize("seed", range(30))
def test_without_an_attacker_the_strategys_own_step_survives(seed):
    habits = Habits.drawn(seed)
    found = models(defend(habits.strategy(), byzantine=len(HOSTILE), seed=0))
    np.testing.assert_allclose(found, models(habits.strategy()), atol=0.02)


@pytest.mark.parametrize("seed", [*range(200), 814, 1260])
def test_attackers_neither_move_the_model_nor_cost_a_round(seed):
    habits = Habits.drawn(seed)
    strategy = defend(habits.strategy(), byzantine=len(HOSTILE), seed=0)
    found = models(strategy, Attack.drawn(seed))
    # A false tau may pass for any honest one, which scales a step of 1/2 by 5/6 to 5/4.
    np.testing.assert_allclose(found, models(habits.strategy()), atol=(5 / 4 - 5 / 6) / 2)
    assert strategy.calls == [1, 2, 3]


@pytest.mark.parametrize("weighing", WEIGHINGS)
@pytest.mark.parametrize("rule", ["filter", "que", "krum", "median"])
@pytest.mark.parametrize("seed", range(6))
def test_a_mean_of_the_replies_is_little_worse_than_the_aggregate(seed, rule, weighing):
    cohort = Cohort.drawn(seed)
    if cohort.clients < 2 * cohort.attackers + 3:
        cohort = Cohort.drawn(seed, 12)
    aggregate = worst_error(cohort, own_average(cohort, None, rule=rule))
    own = worst_error(cohort, own_average(cohort, weighing, rule=rule))
    assert own < aggregate + 4
