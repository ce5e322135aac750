import numpy as np
import pytest
from truth import error_in_units, with_cluster

import fedrobust as fr
from fedrobust.solvers import SOLVERS

# One shape each for float64 Gram, blocked float32 Gram, and covariance.
SHAPES = pytest.mark.parametrize("shape", [(16, 50), (16, 20_000), (300, 8)])


@pytest.fixture(params=SOLVERS)
def solver(request):
    return request.param


@pytest.fixture(params=["aggregate", "Aggregator"])
def combine(request, solver):
    def streamed(updates, byzantine, **options):
        aggregator = fr.Aggregator(updates[-1], byzantine=byzantine, rule=solver, **options)
        for client, update in enumerate(updates):
            aggregator.submit(client, update)
        return aggregator.close_round()

    def at_once(updates, byzantine, **options):
        return fr.aggregate(updates, byzantine=byzantine, rule=solver, **options)

    return at_once if request.param == "aggregate" else streamed


@SHAPES
def test_a_common_offset_far_above_the_spread(combine, shape, rng):
    points = with_cluster(rng.standard_normal(shape), 4, 6, rng)
    shifted = (points + 1e4).astype(np.float32)
    assert combine(shifted, 4).weights == pytest.approx(
        combine(shifted.astype(float) - 1e4, 4).weights, abs=1e-4
    )


@SHAPES
@pytest.mark.parametrize("far", [1e6, 1e18, 3e38])
def test_row_zero_and_the_mean_belong_to_the_attacker(combine, shape, far, rng):
    honest = rng.standard_normal(shape, dtype=np.float32)
    result = combine(np.vstack([np.full((4, shape[1]), far, np.float32), honest]), 4)
    assert not result.rejected
    assert not result.weights[:4].any()
    np.testing.assert_allclose(result.value, honest.mean(axis=0), atol=1e-5)


@SHAPES
@pytest.mark.parametrize("far", [1e5, 3e38])
def test_a_row_that_is_central_in_all_but_one_coordinate(combine, shape, far, rng):
    honest = rng.standard_normal(shape, dtype=np.float32)
    decoy = np.median(honest, axis=0)
    decoy[-3] = far
    result = combine(np.vstack([decoy, with_cluster(honest, 3, 8, rng)]), 4)
    assert result.weights[0] == 0
    assert error_in_units(result.value, honest, 4) < 1.6


@SHAPES
def test_attackers_at_several_scales(combine, shape, rng):
    honest = rng.standard_normal(shape, dtype=np.float32)
    far = np.float32([[1e3], [1e9], [1e18], [-3e38]]) * np.ones(shape[1], np.float32)
    result = combine(np.vstack([far, with_cluster(honest, 3, 8, rng)]), 7)
    assert error_in_units(result.value, honest, 7) < 1.6


@SHAPES
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(np.float32, 1e-30), (np.float32, 1e30), (np.float64, 1e-200), (np.float64, 1e200)],
)
def test_honest_values_whose_squares_overflow_or_vanish(combine, shape, dtype, scale, rng):
    points = with_cluster(rng.standard_normal(shape), 4, 6, rng)
    scaled = combine((points * scale).astype(dtype), 4, seed=0)
    assert scaled.weights == pytest.approx(
        combine(points.astype(dtype), 4, seed=0).weights, abs=1e-4
    )
    assert np.isfinite(scaled.value).all()


@SHAPES
def test_zero_weight_times_infinity_stays_out_of_the_mean(combine, shape, rng):
    honest = rng.standard_normal(shape)
    largest = np.finfo(float).max
    forged = np.array([[np.inf], [np.nan], [largest], [-largest]]) * np.ones(shape[1])
    result = combine(np.vstack([forged, honest]), 4)
    assert list(result.rejected) == [0, 1]
    assert error_in_units(result.value, honest, 4) < 1.6


def test_the_largest_values_may_share_a_bucket(combine, rng):
    honest = rng.standard_normal((60, 30), dtype=np.float32)
    forged = np.full((4, 30), np.finfo(np.float32).max)
    for seed in range(10):
        result = combine(np.vstack([forged, honest]), 4, buckets=9, seed=seed)
        assert np.abs(result.value).max() < 1


@SHAPES
@pytest.mark.parametrize("outliers", [0, 3])
def test_identical_rows(combine, shape, outliers):
    updates = np.full(shape, 0.1, np.float32)
    updates[:outliers] = 0.2
    result = combine(updates, 3, seed=0)
    np.testing.assert_allclose(result.value, 0.1, rtol=1e-6)
    assert result.spectral_norm == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("size", range(3, 14))
def test_identical_rows_after_the_others_are_filtered_out(combine, size):
    updates = np.full((size, 50), 0.1) + np.arange(size)[:, None] % 2 / 3
    result = combine(updates, (size - 1) // 2, seed=0)
    assert result.value == pytest.approx(result.weights @ updates)


def test_one_dimension(combine):
    assert combine(np.array([[1.0], [2.0], [3.0], [2.0], [1e9]]), 1).value == pytest.approx([2.0])


def test_one_client(combine):
    result = combine([np.array([1.0, 2.0])], 0)
    assert (result.value.tolist(), result.weights.tolist()) == ([1, 2], [1])


@SHAPES
def test_no_budget_gives_the_plain_mean(combine, shape, rng):
    updates = rng.standard_normal(shape)
    updates[0] = 1e30
    np.testing.assert_allclose(combine(updates, 0).value, updates.mean(axis=0))


def test_integer_and_boolean_leaves_stay_out_of_the_geometry(combine, rng):
    floats = rng.standard_normal((9, 5))
    updates = [
        {"w": w, "steps": np.array(2**60 + 1), "on": np.array([True, False])} for w in floats
    ]
    updates[0] |= {"steps": np.array(-(2**62)), "on": np.array([False, True])}
    result = combine(updates, 2)
    assert result.weights == pytest.approx(combine(floats, 2).weights)
    steps = result.value["steps"]
    assert (type(steps), steps.dtype, steps.shape, steps) == (np.ndarray, np.int64, (), 2**60 + 1)
    assert (result.value["on"].dtype, result.value["on"].tolist()) == (bool, [True, False])


def test_zero_dimensional_arrays_stay_arrays(combine):
    value = combine([[np.array(x, np.float32), np.ones(2)] for x in (1, 2, 3)], 0).value[0]
    assert (type(value), value.shape, value.dtype, value) == (np.ndarray, (), np.float32, 2)


@SHAPES
def test_half_precision_accumulates_in_single(combine, shape, rng):
    updates = rng.uniform(50_000, 60_000, shape).astype(np.float16)
    result = combine(updates, 3)
    assert result.value.dtype == np.float16
    np.testing.assert_allclose(result.value, result.weights @ updates.astype(float), rtol=2**-10)
