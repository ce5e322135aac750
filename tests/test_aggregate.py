import subprocess
import sys
from collections import OrderedDict, namedtuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from truth import error_in_units, top_eigenvalue, with_cluster

import fedrobust as fr
from fedrobust.rounds.buckets import cap_counts

Pair = namedtuple("Pair", "left right")
STRUCTURES = {
    "matrix": lambda row: row.reshape(3, 4),
    "transposed": lambda row: np.asfortranarray(row.reshape(3, 4)),
    "layers": lambda row: [row[:8].reshape(2, 4), row[8:]],
    "named": lambda row: Pair(row[:5], (row[5:], row[:0])),
    "state dict": lambda row: OrderedDict(w=row[:9].reshape(3, 3), inner={"b": row[9:]}),
}


@pytest.mark.parametrize("build", STRUCTURES.values(), ids=STRUCTURES)
def test_every_structure_gives_the_flat_answer(build, solver, rng):
    rows = with_cluster(rng.standard_normal((10, 12), dtype=np.float32), 2, 5, rng)
    flat = fr.aggregate(rows, byzantine=2, rule=solver)
    result = fr.aggregate([build(row) for row in rows], byzantine=2, rule=solver)
    assert result.weights == pytest.approx(flat.weights)
    with np.printoptions(precision=5):
        assert repr(result.value) == repr(build(flat.value))


def test_large_strided_layers_give_the_flat_answer(rng):
    rows = rng.standard_normal((9, 300, 400), dtype=np.float32)
    result = fr.aggregate([{"w": np.asfortranarray(row)} for row in rows], byzantine=2)
    np.testing.assert_allclose(result.value["w"], fr.aggregate(rows, byzantine=2).value, atol=1e-5)


def test_dicts_match_by_key():
    value = fr.aggregate([{"a": 1.0, "b": 10.0}, {"b": 30.0, "a": 3.0}], byzantine=0).value
    assert value == {"a": 2.0, "b": 20.0}


@pytest.mark.parametrize("size", [1, 9])
def test_inputs_are_neither_changed_nor_aliased(size, rng):
    updates = [{"w": rng.standard_normal(4), "n": np.array([3])} for _ in range(size)]
    for update in updates:
        update["w"].flags.writeable = update["n"].flags.writeable = False
    value = fr.aggregate(updates, byzantine=size // 4).value
    assert not any(np.shares_memory(value[key], u[key]) for u in updates for key in value)


def test_weights_explain_the_value_through_buckets(solver, rng):
    updates = with_cluster(rng.standard_normal((95, 20)), 5, 60, rng)
    counts = rng.integers(1, 9, 100)
    result = fr.aggregate(updates, byzantine=5, rule=solver, buckets=25, counts=counts, seed=1)
    assert result.buckets == 25
    assert result.value == pytest.approx(result.weights @ updates)
    assert error_in_units(result.value, updates[:95], 5) < 2.5


def test_buckets_follow_the_seed_alone(rng):
    updates = rng.standard_normal((60, 5))
    weights = [
        fr.aggregate(updates, byzantine=3, buckets=12, seed=s).weights for s in (1, 1, 2, None)
    ]
    assert [np.array_equal(weights[0], other) for other in weights[1:]] == [True, False, False]


def test_small_cohorts_get_a_bucket_each(rng):
    assert fr.aggregate(rng.standard_normal((100, 5)), byzantine=5).buckets == 100


def test_bucket_means_with_counts_give_the_pooled_mean(rng):
    groups = [rng.standard_normal((size, 3)) for size in (2, 5, 40)]
    result = fr.aggregate([g.mean(axis=0) for g in groups], byzantine=0, counts=[2, 5, 40])
    assert result.value == pytest.approx(np.vstack(groups).mean(axis=0))


@pytest.mark.parametrize("buckets", ["auto", 11])
def test_a_huge_count_buys_no_control(solver, buckets, rng):
    updates = with_cluster(rng.standard_normal((27, 10)), 3, 4, rng)
    options = {"byzantine": 3, "rule": solver, "buckets": buckets, "seed": 0}
    inflated = fr.aggregate(updates, counts=[10] * 27 + [1e18] * 3, **options)
    assert inflated.weights == pytest.approx(fr.aggregate(updates, **options).weights)


@given(st.lists(st.floats(1e-6, 1e18), min_size=3, max_size=30), st.data())
def test_any_f_clients_hold_a_minority_after_capping(counts, data):
    attackers = data.draw(st.integers(1, (len(counts) - 1) // 2))
    masses = np.sort(cap_counts(np.array(counts), attackers))
    share = masses[-attackers:].sum() / masses.sum()
    assert share < 0.5
    assert share <= 2 * attackers / len(counts) * (1 + 1e-9)
    assert share <= attackers / len(counts) + 0.02 + 1e-9


@pytest.mark.parametrize(
    ("fraction", "size", "count"), [(0.1, 30, 3), (0.11, 30, 4), (0.49, 4, 1), (0.0, 5, 0)]
)
def test_a_fraction_rounds_up(fraction, size, count):
    assert fr.aggregate(np.eye(size), byzantine=fraction).byzantine == count


@pytest.mark.parametrize(("rejections", "budget"), [(1, 4), (2, 4), (3, 3), (6, 2)])
def test_rejections_do_not_spend_the_budget(rejections, budget):
    updates = np.eye(11)
    updates[:rejections] = np.nan
    assert fr.aggregate(updates, byzantine=4).byzantine == budget


@given(
    seed=st.integers(0, 10**6),
    honest=st.integers(2, 30),
    dimension=st.sampled_from([1, 2, 50]),
    rule=st.sampled_from(["filter", "que", "mean"]),
    distance=st.floats(0, 30),
    streamed=st.booleans(),
    data=st.data(),
)
def test_the_error_bound_holds(seed, honest, dimension, rule, distance, streamed, data):
    rng = np.random.default_rng(seed)
    budget = data.draw(st.integers(0, honest - 1))
    attackers = data.draw(st.integers(0, budget))
    size = honest + budget
    buckets = data.draw(st.integers(2 * budget + 1, size))
    clean = rng.standard_t(2, (size - attackers, dimension))
    updates = with_cluster(clean, attackers, distance, rng)
    counts = rng.integers(1, data.draw(st.sampled_from([2, 50])), size)
    options = {"byzantine": budget, "rule": rule, "buckets": buckets, "seed": seed}
    if streamed:
        aggregator = fr.Aggregator(updates[0], **options)
        for client, (update, count) in enumerate(zip(updates, counts, strict=True)):
            aggregator.submit(client, update, count=count)
        result = aggregator.close_round()
    else:
        result = fr.aggregate(updates, counts=counts, **options)
    masses = cap_counts(counts.astype(float), budget)[: len(clean)]
    error = np.linalg.norm(result.value - np.average(clean, axis=0, weights=masses))
    assert error <= result.error_bound(top_eigenvalue(clean, masses)) + 1e-9


def test_the_error_bound_is_nearly_reached():
    """Attackers at 1 and honest clients at 0 leave the mean's error no slack."""
    result = fr.aggregate([0.0] * 8 + [1.0] * 2, byzantine=2, rule="mean")
    assert result.error_bound(0) == pytest.approx(0.2, rel=1e-3)


def test_importing_stays_light():
    heavy = "{'ray', 'torch', 'matplotlib', 'sklearn', 'pydantic', 'typer'}"
    code = f"import sys, fedrobust; sys.exit(len({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(("adapter", "library"), [("flower", "flwr"), ("torch", "torch")])
def test_an_adapter_names_the_install_command(adapter, library):
    code = f"import sys; sys.modules[{library!r}] = None; import fedrobust.integrations.{adapter}"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert f'pip install ".[{adapter}]"' in run.stderr
