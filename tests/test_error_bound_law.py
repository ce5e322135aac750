"""With f attackers the error bound holds, whichever features and entry point are in use."""

import numpy as np
import pytest
from truth import error_in_units

import fedrobust as fr
from fedrobust.distributed import ShardedAggregator
from simulations.benchmarks import bound_search as search
from simulations.benchmarks.bound_search import Cohort, worst_error

# These once gave from 4.1 to 12 units, and the close ones from 21 to over 1,000.
FOUND = [33, 106, 130, 279, 284, 312]
FOUND_CLOSE = [58, 106, 197, 284]


def on_shards(cohort):
    [like] = cohort.as_trees(cohort.behaving(0)[:1])
    shards = min(1 + cohort.seed % 5, int(cohort.edges[-1]))
    local = fr.Aggregator(like, byzantine=cohort.attackers, seed=0)
    sharded = ShardedAggregator(local, shards=shards)
    return lambda rows: search.play(sharded, cohort, rows)


@pytest.mark.parametrize("seed", range(40))
def test_on_flat_arrays(seed):
    cohort = Cohort.drawn(seed)
    assert worst_error(cohort, search.flat(cohort)) < 2


@pytest.mark.parametrize("seed", [*range(25), *FOUND])
def test_on_trees(seed):
    cohort = Cohort.drawn(seed)
    assert worst_error(cohort, search.trees(cohort)) < 4


@pytest.mark.parametrize("seed", [*range(12), *FOUND])
def test_with_history(seed):
    cohort = Cohort.drawn(seed)
    assert worst_error(cohort, search.with_history(cohort)) < 4


@pytest.mark.parametrize("seed", [*range(40, 52), *FOUND])
def test_on_shards(seed, in_process_ray):
    cohort = Cohort.drawn(seed)
    assert worst_error(cohort, on_shards(cohort)) < 4


@pytest.mark.parametrize("seed", range(60, 66))
@pytest.mark.parametrize("options", [{"frozen": ()}, {"trusted": [0]}, {"rule": "que"}], ids=str)
def test_with_other_options(seed, options):
    cohort = Cohort.drawn(seed)
    assert worst_error(cohort, search.with_history(cohort, **options)) < 4


@pytest.mark.parametrize("seed", FOUND_CLOSE)
def test_with_nearly_half_attacking(seed):
    """No rule can do better there than √((n - f) / (n - 2f)) units, so that is the yardstick."""
    cohort = Cohort.drawn(seed, is_close=True)
    yardstick = np.sqrt(cohort.honest / (cohort.honest - cohort.attackers))
    assert worst_error(cohort, search.trees(cohort)) < 3 * yardstick


@pytest.mark.parametrize("shards", [2, 3, 7])
@pytest.mark.parametrize("sizes", [[1e9], [1e-9], [1e300], [1e-6, 1e30]])
def test_on_shards_an_attacker_cannot_hide_among_equal_updates(shards, sizes, in_process_ray, rng):
    rows = np.tile(rng.standard_normal(70), (7, 1))
    rows[:, [0, -1]] = 0
    for attacker, size in enumerate(sizes, 1):
        rows[attacker, 1 - attacker] = size
    sharded = ShardedAggregator(fr.Aggregator(rows[0], byzantine=2), shards=shards)
    for client, row in enumerate(rows):
        sharded.submit(client, row)
    assert sharded.close_round().value == pytest.approx(rows[0], rel=1e-12, abs=1e-20)


def aggregated(entry_point, updates, like, **options):
    if entry_point == "aggregate":
        return fr.aggregate(updates, **options)
    aggregator = fr.Aggregator(like, **options)
    if entry_point == "shards":
        aggregator = ShardedAggregator(aggregator, shards=2)
    for client, update in enumerate(updates):
        aggregator.submit(client, update)
    return aggregator.close_round()


@pytest.mark.parametrize("entry_point", ["aggregate", "Aggregator", "shards"])
@pytest.mark.parametrize("rule", ["filter", "geometric_median"])
@pytest.mark.parametrize(("attackers", "diverged"), [(1, 1), (2, 1), (2, 2), (5, 3), (5, 5)])
@pytest.mark.parametrize("size", [-1e3, 1e9, 1e300])
def test_honest_rejections_let_no_attacker_move_the_model_without_bound(
    entry_point, rule, attackers, diverged, size, rng, in_process_ray
):
    def update(value, steps):
        return {"w": value + rng.random(4), "var": np.full(2, abs(value)), "steps": np.array(steps)}

    updates = [update(size, -(2**62)) for _ in range(attackers)]
    updates += [update(np.nan, 5) for _ in range(diverged)]
    updates += [update(1, 5) for _ in range(attackers + 1 - diverged)]
    result = aggregated(entry_point, updates, update(0.0, 0), byzantine=attackers, rule=rule)
    assert np.abs(result.value["w"]).max() <= 2
    assert (result.value["var"], result.value["steps"]) == (pytest.approx([1, 1]), 5)
    assert "budget_shrank" in [warning.code for warning in result.warnings]


@pytest.mark.parametrize("entry_point", ["aggregate", "Aggregator", "shards"])
def test_a_round_that_may_be_all_attackers_gives_no_aggregate(entry_point, in_process_ray):
    updates = [np.full(2, value) for value in (np.nan, np.nan, 1e9)]
    with pytest.raises(fr.QuorumError, match="all may be those of the 1 attackers"):
        aggregated(entry_point, updates, np.zeros(2), byzantine=1)


def test_attackers_who_send_nan_leave_the_honest_mean():
    result = fr.aggregate([[1.0], [np.nan], [3.0]], byzantine=1)
    assert result.value == pytest.approx([2])


@pytest.mark.parametrize("rule", ["filter", "clip+filter", "nnm+filter", "arc+nnm+que"])
@pytest.mark.parametrize("wide_push", [0, 1, 2.5])
def test_a_wide_leaf_hides_no_attacker_behind_any_step(rule, wide_push, rng):
    updates = [{"w": rng.normal(1, 1, 200), "var": rng.normal(1e6, 1e5, 1)} for _ in range(15)]
    for update in updates[:3]:
        update |= {"w": -20 * update["w"], "var": np.array([1e6 + wide_push * 1e5])}
    assert fr.aggregate(updates, byzantine=3, rule=rule).value["w"].mean() == pytest.approx(1, 0.2)


def test_mixing_before_clipping_says_that_it_is_not_balanced():
    [warning] = fr.aggregate(np.eye(5), byzantine=1, rule="nnm+clip+filter").warnings
    assert warning.code == "balance_skipped"


@pytest.mark.parametrize("seed", range(8))
def test_a_push_in_the_wide_leaf_opens_up_no_narrow_one(seed):
    """The attackers lead plain distances astray, so that the balanced weights look wrong."""
    rng = np.random.default_rng(seed)
    honest, attackers = [(20, 10), (7, 3)][seed % 2]
    narrow, wide = rng.normal(size=(honest, 300)), 1e5 * rng.normal(size=(honest, 1))
    for push in np.linspace(-3, 3, 13):
        forged = [narrow.mean(axis=0) + 200, wide.mean(axis=0) + push * wide.std()]
        updates = [*map(list, zip(narrow, wide, strict=True)), *[forged] * attackers]
        value = fr.aggregate(updates, byzantine=attackers).value[0]
        assert error_in_units(value, narrow, attackers) < 4


def test_the_bound_holds_when_all_points_with_weight_are_equal():
    cohort = Cohort.drawn(10_115)  # Rounding sets two means of its zeros apart.
    assert worst_error(cohort, search.with_history(cohort)) < 4
