"""Updates as people have them: with masks, settings, frozen and tied leaves, in any container."""

from collections import OrderedDict, UserDict, defaultdict, deque
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from truth import top_eigenvalue

import fedrobust as fr
from fedrobust.distributed import ShardedAggregator
from simulations.benchmarks.leaves import ratio

MASK = np.triu(np.full((3, 3), -np.inf, np.float32), 1)


@dataclass(frozen=True)
class Parts:
    first: object
    second: object


def play(aggregator, updates):
    for client, update in enumerate(updates):
        aggregator.submit(client, update)
    return aggregator.close_round()


@pytest.fixture(params=["aggregate", "Aggregator", "checkpoint", "shards"])
def combine(request, tmp_path):
    def run(updates, byzantine, **options):
        if request.param == "aggregate":
            return fr.aggregate(updates, byzantine=byzantine, seed=0, **options)
        aggregator = fr.Aggregator(updates[-1], byzantine=byzantine, seed=0, **options)
        if request.param == "shards":
            request.getfixturevalue("in_process_ray")
            with ShardedAggregator(aggregator, shards=2) as sharded:
                return play(sharded, updates)
        if request.param == "checkpoint":
            aggregator.submit(0, updates[0])
            aggregator.save(tmp_path / "state")
            aggregator = fr.Aggregator.load(tmp_path / "state")
        return play(aggregator, updates)

    return run


def test_a_wide_leaf_hides_no_attacker(combine, rng):
    updates = [[1 + rng.normal(size=200), 1e6 * rng.normal(size=8), np.zeros(5)] for _ in range(10)]
    for update in updates[:2]:
        update[0] *= -5
    result = combine(updates, 2)
    assert result.weights[:2].sum() < 0.01
    rows = np.array([np.concatenate(update) for update in updates])
    assert result.spectral_norm == pytest.approx(top_eigenvalue(rows, result.weights))
    error = np.linalg.norm(np.concatenate(result.value) - rows[2:].mean(axis=0))
    assert error <= result.error_bound(top_eigenvalue(rows[2:]))


@pytest.mark.parametrize(
    ("size", "width", "options"),
    [(60, 12, {}), (60, 200, {"buckets": 25}), (20, 30_000, {"sketch": True}), (5, 200, {})],
)
@pytest.mark.parametrize("extreme", [0, 3e38, np.nan])
def test_nor_does_it_in_any_geometry(size, width, options, extreme, rng):
    updates = [[1e6 * rng.normal(size=4), rng.normal(size=width).astype("f4")] for _ in range(size)]
    updates[0][1] += 50
    updates[1][1] += extreme
    result = fr.aggregate(updates, byzantine=2, seed=0, **options)
    assert abs(result.value[1].mean()) < 0.3
    assert result.weights[0] < 0.02 / size


@pytest.mark.parametrize("model", ["one scalar", "most of the model"])
def test_the_error_in_the_other_leaves_stays_near_what_it_was(model):
    assert ratio(model, 1e6, is_skewed=False) < 1.5


def test_history_sees_past_a_wide_leaf_too(rng):
    aggregator = fr.Aggregator([np.zeros(200), np.zeros(8)], byzantine=5)
    for _ in range(15):
        updates = [[rng.normal(size=200), 1e4 * rng.normal(size=8)] for _ in range(25)]
        for update in updates[:5]:
            update[0] += 1.5
        result = play(aggregator, updates)
    assert result.weights[:5].sum() < 0.04


def test_leaves_that_vary_alike_or_hardly_at_all_change_no_weight(rng):
    rows = rng.standard_normal((12, 300))
    rows[:2] += 0.5
    rounding = 1 + rng.standard_t(0.7, (12, 500)) * 1e-12
    updates = [[*np.split(row, 3), extra] for row, extra in zip(rows, rounding, strict=True)]
    flat = fr.aggregate(rows, byzantine=2).weights
    assert fr.aggregate(updates, byzantine=2).weights == pytest.approx(flat, abs=1e-6)


def test_an_honest_outlier_in_a_narrow_leaf_does_not_use_up_the_budget(rng):
    updates = [[rng.normal(size=200), 1e-6 * rng.normal(size=400)] for _ in range(12)]
    for attacker, honest in (0, 2), (1, 3):
        updates[attacker][0] = np.full(200, 3.0)
        updates[honest][1] *= 1000
    assert fr.aggregate(updates, byzantine=2).weights[:2].sum() < 0.01


@pytest.mark.parametrize("buckets", ["auto", 5])
def test_what_the_honest_share_comes_back(buckets, combine, rng):
    frozen = rng.normal(size=3000).astype("f4")

    def update():
        tied, variance = rng.normal(size=(2, 40)).astype("f4")
        variance = np.r_[np.float32(1e-4), 100 * variance**2]
        return {"in": tied, "out": tied.copy(), "variance": variance, "frozen": frozen.copy()} | {
            "mask": MASK.copy(),
            "settings": {"name": "adam", "betas": (0.9, 0.99), "fused": None, "ids": [0, 1]},
        }

    updates = [update() for _ in range(12)]
    sly = updates[0]
    sly["frozen"][-1] += 1e-3
    sly["out"][0] += 1e-3
    sly["variance"][0], sly["mask"][0, 1] = -1, 0
    result = combine(updates, 1, buckets=buckets)
    value = result.value
    assert (result.rejected, result.weights[0] > 0.01) == ({}, True)
    assert (value["frozen"].tobytes(), value["mask"].tobytes()) == (
        frozen.tobytes(),
        MASK.tobytes(),
    )
    assert np.array_equal(value["in"], value["out"])
    assert value["variance"][0] == pytest.approx(1e-4)
    assert repr(value["settings"]) == repr(updates[1]["settings"])


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"mask": MASK.T}, "update['mask'] holds NaN or infinity"),
        ({"mask": -MASK}, "update['mask'] holds NaN or infinity"),
        ({"w": np.array([1, np.inf])}, "update['w'] holds NaN or infinity"),
        ({"name": "b"}, "update['name'] must be the constant 'a'"),
        ({"w": None}, "update['w'] is not numeric: got NoneType"),
        ({"w": {1, 2}}, "update['w'] is not numeric: got set"),
        ({"w": sparse.coo_array((10**9, 10**9))}, "update['w'] has shape"),
    ],
)
def test_a_clients_own_oddity_is_rejected_by_name(change, reason):
    update = {"w": np.ones(2), "mask": MASK, "name": "a"}
    updates = [update | change, *[update] * 4]
    for result in (
        fr.aggregate(updates, byzantine=1),
        play(fr.Aggregator(update, byzantine=1), updates),
    ):
        assert ([*result.rejected], result.rejected[0][: len(reason)]) == ([0], reason)


def test_an_infinity_in_the_first_model_may_become_finite():
    aggregator = fr.Aggregator({"w": 0.0, "least": np.inf}, byzantine=0)
    assert play(aggregator, [{"w": 1.0, "least": x} for x in (1.0, 3.0)]).value["least"] == 2


def test_small_integers_are_weights_and_large_ones_counters():
    updates = [{"q": np.full(3, q, "i1"), "scale": 0.01, "steps": q} for q in (100, 0, 0, 0, 0)]
    value = fr.aggregate(updates, byzantine=0, counts=[96, 1, 1, 1, 1]).value
    assert (value["q"].tolist(), value["q"].dtype, value["steps"]) == ([96] * 3, np.int8, 0)


def test_an_older_checkpoint_with_small_integers_goes_on():
    """Its open round holds q = 1, 2 and 9 with w = q, from three clients."""
    path = Path(__file__).with_name("samples") / "checkpoint-2-int8.zip"
    value = fr.Aggregator.load(path).close_round().value
    assert (value["q"].tolist(), value["w"]) == ([2, 2], 4)


def test_pandas_is_matched_by_label(combine):
    frame = pd.DataFrame({"a": [1.0, 2], "b": pd.array([3, 4], "Int64")}, index=["x", "y"])
    usual = {"frame": frame, "series": frame["a"]}
    shuffled = {"frame": frame.iloc[::-1, ::-1] + 3, "series": frame["a"][::-1] + 3}
    result = combine([usual | {"series": frame["a"].rename({"x": "z"})}, shuffled, usual, usual], 0)
    assert "update['series'] has other labels" in result.rejected[0]
    assert result.value["frame"].round(9).to_dict() == {
        "a": {"x": 2, "y": 3},
        "b": {"x": 4, "y": 5},
    }
    assert result.value["series"].round(9).to_dict() == {"x": 2, "y": 3}


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array])
def test_sparse_updates_come_back_sparse(kind, combine):
    value = combine([kind(np.diag([1.0, 0, 3])), kind(np.diag([3.0, 0, 0]))], 0).value
    assert (type(value), value.nnz, value.diagonal().tolist()) == (kind, 2, [2, 0, 1.5])


def test_a_mapping_that_takes_no_dict_comes_back_as_one():
    value = fr.aggregate([defaultdict(list, w=1.0)], byzantine=0).value
    assert repr(value) == "{'w': 1.0}"


CONTAINERS = [
    lambda a, b: [a, b],
    lambda a, b: (a, b),
    lambda a, b: deque([a, b]),
    lambda a, b: {0: a, "b": b},
    lambda a, b: OrderedDict(b=a, a=b),
    lambda a, b: UserDict(a=a, b=b),
    lambda a, b: MappingProxyType({"a": a, "b": b}),
    Parts,
]
arrays = st.tuples(
    st.sampled_from(["f2", "f4", "f8", "c8", "c16", "i1"]),
    st.sampled_from([(), (3,), (2, 0), (2, 3)]),
)
plans = st.recursive(
    arrays | st.sampled_from([None, "text", b"\xff", MASK.copy]),
    lambda part: st.tuples(st.sampled_from(CONTAINERS), part, part),
    max_leaves=8,
)


def grown(plan, level):
    """A tree whose every number is linear in `level`, and exact in every dtype."""
    if not isinstance(plan, tuple):
        return plan() if callable(plan) else plan
    if len(plan) == 3:
        return plan[0](grown(plan[1], level), grown(plan[2], level))
    values = level * np.arange(-1, np.prod(plan[1]) - 1).reshape(plan[1])
    return np.array(values * (1 + 2j if "c" in plan[0] else 1), plan[0])


@given(plan=plans)
def test_any_tree_comes_back_as_its_mean_with_its_types(plan, tmp_path_factory):
    wild, low, high, mean = ([np.array([1.0 * x]), grown(plan, x)] for x in (25, 1, 3, 2))
    wild[0] *= 1e9
    aggregator, path = fr.Aggregator(low, byzantine=1), tmp_path_factory.getbasetemp() / "tree"
    aggregator.save(path)
    for result in (
        fr.aggregate([wild, low, high], byzantine=1),
        play(fr.Aggregator.load(path), [wild, low, high]),
    ):
        assert repr(result.value) == repr(mean)


@given(
    seed=st.integers(0, 10**6),
    size=st.integers(3, 14),
    leaves=st.lists(st.tuples(st.sampled_from([0, 1, 3, 40]), st.integers(-140, 140)), max_size=5),
    rule=st.sampled_from(["filter", "que", "mw"]),
    data=st.data(),
)
def test_no_mix_of_scales_breaks_the_error_bound(seed, size, leaves, rule, data):
    rng, attackers = np.random.default_rng(seed), data.draw(st.integers(1, (size - 1) // 2))
    columns = [rng.standard_t(2, (size, width)) * 10.0**power for width, power in [(5, 0), *leaves]]
    for leaf in columns:
        forged = data.draw(st.sampled_from([0, 1e-200, 3, 1e30, 1.7e308, None]))
        leaf[:attackers] = leaf[-1] if forged is None else forged
    updates = list(map(list, zip(*columns, strict=True)))
    aggregator, honest = (
        fr.Aggregator(updates[-1], byzantine=attackers, rule=rule),
        np.hstack(columns)[attackers:],
    )
    for _ in range(2):
        result = play(aggregator, updates)
        error = np.linalg.norm(np.concatenate(result.value) - honest.mean(axis=0))
        assert error <= result.error_bound(top_eigenvalue(honest)) * (1 + 1e-6)
        assert error <= 30 * np.sqrt(top_eigenvalue(honest))
