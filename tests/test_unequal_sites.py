"""A large site takes more steps and sends a longer update. That must not make it look guilty."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import fedrobust as fr
from fedrobust.distributed import RemoteAggregator, ShardedAggregator
from fedrobust.geometry import Points, StackedRows
from fedrobust.lab.data.partitions import unequal
from fedrobust.rules import EvenLengths, Spectral, chain

pytestmark = pytest.mark.usefixtures("in_process_ray")
COUNTS = np.geomspace(100, 2400, 10).round()
REVERSED = [2, 6]


def changes(rng, width=200):
    return COUNTS[:, None] * rng.normal(1, 0.5, (10, width)) / 1000


def kept(result):
    return np.array([result.verdicts[site].kept for site in range(10)])


def played(aggregator, updates, counts=COUNTS):
    for site, update in enumerate(updates):
        aggregator.submit(site, update, count=counts[site])
    return aggregator.close_round()


@pytest.mark.parametrize("keep", [5, 8])
def test_rescaled_inner_products_are_those_of_the_rescaled_rows(keep, rng):
    rows = rng.normal(3, 1, (8, 50))
    factors = rng.uniform(0.1, 5, 8)
    gram = Points(StackedRows(rows)).gram(keep)
    found = gram.rescaled(np.linalg.norm(rows, axis=1), factors, keep)
    expected = cdist(*[factors[:, None] * rows] * 2, "sqeuclidean")
    assert found.squared_distances * found.scale**2 == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("has_wide_leaf", [False, True])
def test_no_honest_site_ranks_below_one_that_reverses_its_update(has_wide_leaf, seed):
    rng = np.random.default_rng(seed)
    rows = changes(rng)
    rows[REVERSED] *= -1
    updates = [{"w": row, "var": has_wide_leaf * rng.normal(1e3, 1e2, 8)} for row in rows]
    found = kept(fr.aggregate(updates, byzantine=2, counts=COUNTS))
    assert found[REVERSED].max() < 0.1 < 0.4 < np.delete(found, REVERSED).min()


def test_the_largest_site_is_not_reported_in_a_long_job(rng):
    aggregator = fr.Aggregator(np.zeros(200), byzantine=2)
    results = [played(aggregator, changes(rng)) for _ in range(30)]
    assert {own.code for result in results for own in result.warnings} <= {
        "counts_capped",
        "step_shortened",
    }
    assert np.mean([kept(result)[-1] for result in results]) > 0.8


def test_the_warning_names_the_factor_that_restores_the_step(rng):
    rows = changes(rng, width=2000)
    result = fr.aggregate(rows, byzantine=2, counts=COUNTS)
    [warning] = [own for own in result.warnings if own.code == "step_shortened"]
    factor = float(warning.split("about ")[1].split()[0])
    assert factor * result.value.mean() == pytest.approx(np.average(rows.T, 1, COUNTS).mean(), 0.06)


@pytest.mark.parametrize(
    "wrapper", [RemoteAggregator, lambda own: ShardedAggregator(own, shards=3)]
)
def test_every_aggregator_gives_the_same_weights(wrapper, rng):
    updates = [{"w": row, "var": rng.normal(1e3, 1e2, 8)} for row in changes(rng)]
    local, other = (fr.Aggregator(updates[0], byzantine=2, seed=0) for _ in range(2))
    expected = kept(played(local, updates))
    assert expected[-1] > 0.4
    assert kept(played(wrapper(other), updates)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("claimed", [2400, 1e9])
@pytest.mark.parametrize("length", [1, 3, 10, 30, 1e3, 1e30])
def test_a_false_count_excuses_no_update_far_beyond_the_honest_ones(length, claimed, rng):
    rows = changes(rng)
    counts = COUNTS.copy()
    rows[:2] = length * rows[-1]
    counts[:2] = claimed
    value = fr.aggregate(rows, byzantine=2, counts=counts).value
    assert np.linalg.norm(value) < 1.1 * np.linalg.norm(rows[-1])


def test_among_equal_sites_a_false_count_changes_no_judgement(rng):
    rows = rng.normal(1, 0.5, (10, 200))
    counts = np.r_[900, 900, [100] * 8]
    rows[:2] *= 9
    rules = Spectral("filter"), chain(EvenLengths(), Spectral("filter"))
    bare, even = (fr.aggregate(rows, byzantine=2, counts=counts, rule=rule) for rule in rules)
    assert even.weights.tolist() == bare.weights.tolist()


def test_the_reach_covers_the_largest_honest_site_and_no_more(rng):
    rows = changes(rng)
    counts = COUNTS.copy()
    rows[0] = 30 * rows[-1]
    counts[0] = 30 * counts[-1]

    def kept_with(step):
        rule = chain(step, Spectral("filter"))
        return kept(fr.aggregate(rows, byzantine=1, counts=counts, rule=rule))

    assert kept_with(EvenLengths())[0] < 0.01
    assert kept_with(EvenLengths(reach=9))[0] > 0.3


def test_unequal_shards_grow_by_the_ratio(rng):
    shards = unequal(np.arange(100_000) % 10, 10, rng, ratio=24, alpha=1000)
    sizes = np.array([len(shard) for shard in shards])
    assert sizes / sizes.sum() == pytest.approx(COUNTS / COUNTS.sum(), rel=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_large_claims_make_no_excuse_where_lengths_do_not_grow_with_counts(seed):
    """Under a fixed number of local steps, a few honest updates are long whatever their count."""
    rng = np.random.default_rng(seed)
    lengths = np.ones(20)
    lengths[[11, 14]] = 1.6
    lengths[16:] = 2.5  # the attackers
    directions = rng.normal(size=(20, 200))
    updates = lengths[:, None] * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    counts = 100 * np.arange(1, 21).clip(max=16)
    evened, bare = (
        fr.aggregate(updates, byzantine=4, counts=counts, rule=rule).weights
        for rule in (
            fr.rules.chain(fr.rules.EvenLengths(), fr.rules.Spectral()),
            fr.rules.Spectral(),
        )
    )
    assert evened == pytest.approx(bare, abs=1e-4)
