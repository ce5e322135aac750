"""Honest work is never erased unannounced."""

import pickle
import tracemalloc
from collections import OrderedDict

import numpy as np
import pytest

import fedrobust as fr
from fedrobust.distributed import ShardedAggregator


def own_heads(rng, sites=10, heads=5, sign=1):
    """Each head is trained by two sites, and sent as zeros by the others."""
    return [
        {"body": rng.normal(size=50)}
        | {f"head{k}": np.full(4, sign * float(k == site // 2)) for k in range(heads)}
        for site in range(sites)
    ]


@pytest.fixture(params=["aggregate", "Aggregator", "buckets", "shards"])
def run(request, in_process_ray):
    def run(updates, counts=None, **options):
        if request.param == "aggregate":
            return fr.aggregate(updates, counts=counts, **options)
        if request.param == "buckets":
            options |= {"buckets": len(updates) - 2, "history": False}
        aggregator = fr.Aggregator(updates[0], seed=0, **options)
        if request.param == "shards":
            aggregator = ShardedAggregator(aggregator, shards=3)
        for client, update in enumerate(updates):
            aggregator.submit(client, update, count=counts[client] if counts else 1)
        return aggregator.close_round()

    return run


def weighted(result, updates, key):
    return result.weights @ np.array([update[key] for update in updates])


def test_what_auto_discards_is_named_with_the_way_out(run, rng):
    result = run(own_heads(rng), byzantine=2)
    [warning] = result.warnings
    assert not result.value["head3"].any()
    assert warning.code == "changes_discarded"
    assert all(f"head{k}" in warning for k in range(5))
    assert "frozen=()" in warning
    assert "body" not in warning


@pytest.mark.parametrize("sign", [1, -1])
def test_with_nothing_frozen_every_head_is_the_weighted_mean(run, sign, rng):
    updates = own_heads(rng, sign=sign)
    result = run(updates, byzantine=2, frozen=())
    assert result.warnings == []
    for key in updates[0]:
        assert result.value[key] == pytest.approx(weighted(result, updates, key))
        assert result.value[key].all()


def test_only_the_named_leaves_are_pinned(run, rng):
    updates = own_heads(rng)
    result = run(updates, byzantine=1, frozen=["head0"])
    assert (result.value["head0"].tolist(), result.warnings) == ([0] * 4, [])
    assert result.value["head1"] == pytest.approx(weighted(result, updates, "head1"))


def test_a_named_leaf_that_the_clients_train_is_reported(run, rng):
    updates = own_heads(rng)
    result = run(updates, byzantine=1, frozen=["body"])
    assert [warning.code for warning in result.warnings] == ["frozen_skipped"]
    assert result.value["body"] == pytest.approx(weighted(result, updates, "body"))


def test_a_trusted_change_counts_and_a_strangers_does_not(run, rng):
    updates = [{"body": rng.normal(size=20), "head": np.full(3, 7.0)} for _ in range(9)]
    updates[0]["head"] = np.array([8.0, -900, 7])
    updates[1]["head"] = np.full(3, 7.5)
    result = run(updates, byzantine=2, trusted=[0], counts=[800, *[100] * 8])
    assert result.weights[0] >= 0.5
    assert result.value["head"] == pytest.approx(7 + result.weights[0] * np.array([1, -907, 0]))
    assert [warning.code for warning in result.warnings] == ["changes_discarded"]


def test_pinning_a_leaf_against_a_trusted_client_is_reported(rng):
    [warning] = fr.aggregate(own_heads(rng), byzantine=1, trusted=[0], frozen=["head0"]).warnings
    assert warning.code == "changes_discarded"
    assert "from client 0." in warning


def test_a_replaced_sign_is_reported_and_a_trusted_one_stays(rng):
    updates = [{"w": rng.normal(size=20), "bias": 1e-9 * rng.random(1)} for _ in range(9)]
    updates[0]["bias"] = np.array([-1e-8])
    options = {"byzantine": 1, "rule": "clip+mean"}
    mended, trusted = (fr.aggregate(updates, trusted=own, **options) for own in ([], [0]))
    assert [warning.code for warning in mended.warnings] == ["pattern_restored"]
    assert mended.value["bias"] > 0 > trusted.value["bias"]


def test_behind_clipping_a_frozen_change_stays_exactly_zero(rng):
    updates = [{"w": rng.normal(size=20), "frozen": np.zeros(3)} for _ in range(9)]
    updates[0]["frozen"] += 0.01
    result = fr.aggregate(updates, byzantine=1, rule="clip+filter")
    assert result.weights[0] > 0
    assert not result.value["frozen"].any()


@pytest.mark.parametrize("name", ["enc", "enc.layers", ("enc", "layers", 1), "enc.layers.1"])
def test_a_name_reaches_into_containers(name, rng):
    updates = [
        {
            "enc": {"layers": [np.zeros(2), np.full(2, client < 2) * 1.0]},
            "encore": rng.normal(size=9),
        }
        for client in range(7)
    ]
    result = fr.aggregate(updates, byzantine=0, frozen=[name])
    assert (result.value["enc"]["layers"][1].tolist(), result.warnings) == ([0, 0], [])


@pytest.mark.parametrize(
    ("frozen", "error", "message"),
    [
        (["haed0"], ValueError, "Did you mean 'head0'"),
        (["head"], ValueError, "no leaf"),
        ("head0", TypeError, "a list of the leaves"),
        (None, TypeError, r"\(\) for none"),
        (True, TypeError, r"\(\) for none"),
        ([1.5], TypeError, "a key, an index"),
    ],
)
def test_a_wrong_name_is_refused_when_it_is_given(frozen, error, message, rng):
    with pytest.raises(error, match=message):
        fr.Aggregator(own_heads(rng)[0], byzantine=1, frozen=frozen)


def test_a_function_without_a_result_warns_through_python(rng):
    with pytest.warns(UserWarning, match="head0"):
        fr.as_function(byzantine=2)(own_heads(rng))


def test_frozen_survives_a_checkpoint(rng, tmp_path):
    updates = [{"a": [own["head0"], own["head1"]]} for own in own_heads(rng)]
    fr.Aggregator(updates[0], byzantine=2, rule="mean", frozen=[("a", 0)]).save(tmp_path / "state")
    aggregator = fr.Aggregator.load(tmp_path / "state")
    for client, update in enumerate(updates):
        aggregator.submit(client, update)
    assert [leaf[0] for leaf in aggregator.close_round().value["a"]] == pytest.approx([0, 0.2])


def test_a_state_dict_keeps_the_majoritys_metadata(run, rng, tmp_path):
    def state_dict(version):
        state = OrderedDict(w=rng.normal(size=3))
        state._metadata = OrderedDict({"": {"version": 1}, "norm": {"version": version}})
        return state

    updates = [*(state_dict(2) for _ in range(6)), state_dict(1)]
    assert run(updates, byzantine=1).value._metadata == updates[0]._metadata
    fr.Aggregator(updates[0], byzantine=0).save(tmp_path / "state")
    restored = fr.Aggregator.load(tmp_path / "state")
    restored.submit(0, updates[-1])
    assert restored.close_round().value._metadata == updates[0]._metadata


def top_k(rng, dtype, shape):
    indices = np.sort(rng.permutation(1000)[: np.prod(shape)].reshape(shape)).astype(dtype)
    return {"values": rng.normal(size=shape[-1]), "where": indices}


@pytest.mark.parametrize("shape", [(20,), (2, 20)])
def test_top_k_indices_get_a_warning(run, shape, rng):
    result = run([top_k(rng, "i8", shape) for _ in range(7)], byzantine=1)
    assert [(w.code, "update['where']" in w) for w in result.warnings] == [("index_leaves", True)]


def test_narrow_indices_get_it_too(rng):
    result = fr.aggregate([top_k(rng, "i2", (20,)) for _ in range(7)], byzantine=1)
    assert "index_leaves" in [warning.code for warning in result.warnings]


def test_other_integer_leaves_get_none(rng):
    def update():
        return {
            "w": rng.normal(size=20),
            "position_ids": np.arange(20),
            "num_batches_tracked": np.array(rng.integers(99)),
            "class_counts": rng.permutation(500)[:20],
            "labels": rng.integers(3, size=20),
            "quantised": rng.integers(-128, 128, 20).astype("i1"),
        }

    assert fr.aggregate([update() for _ in range(7)], byzantine=1).warnings == []


def doubled(levels):
    lists = [1.0, 2.0]
    for _ in range(levels):
        lists = [lists, lists]
    return lists


ROW = [0.5] * 30_000
BOMBS = {
    "nested": lambda: {"w": doubled(28)},
    "one row, often": lambda: {"w": [ROW] * 30_000},
    "under many keys": lambda: dict.fromkeys(range(30_000), ROW),
    "wrapped under many keys": lambda: {key: [ROW] for key in range(30_000)},
}


@pytest.mark.parametrize("bomb", BOMBS.values(), ids=BOMBS)
def test_lists_that_share_their_parts_are_not_expanded_to_be_rejected(bomb):
    update = bomb()
    assert len(pickle.dumps(update)) < 2e6
    honest = [{"w": np.zeros(2)}] * 2
    tracemalloc.start()
    try:
        assert not fr.Aggregator(honest[0], byzantine=0).submit("a", update)
        assert list(fr.aggregate([*honest, update], byzantine=1).rejected) == [2]
        assert tracemalloc.get_traced_memory()[1] < 40e6
    finally:
        tracemalloc.stop()


def test_lists_that_share_their_parts_count_if_their_shape_is_right():
    row = np.arange(40.0).tolist()
    update = {"a": [row] * 3, "b": row, "c": doubled(5)}
    value = fr.aggregate([update] * 3, byzantine=1).value
    assert {key: leaf.tolist() for key, leaf in value.items()} == update
