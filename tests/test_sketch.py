import numpy as np
import pytest
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits
from truth import error_in_units, top_eigenvalue, with_cluster

import fedrobust as fr
from fedrobust.geometry import ListedRows, StackedRows
from fedrobust.geometry.gram import Gram
from fedrobust.geometry.sketch import Sketch

WIDTH, DIMENSION, ATTACKERS = 8192, 30_000, 8
COLUMNS = np.arange(DIMENSION)
PATTERNS = {
    "sparse": 1.0 * (COLUMNS == 5) - (COLUMNS == 5 + WIDTH),
    "comb": 1.0 * (COLUMNS % 1024 == 0),
    "block-constant": (-1.0) ** (COLUMNS // WIDTH),
    "constant": np.ones(DIMENSION),
    "repeated": np.resize(np.sin(np.arange(64.0) ** 2), DIMENSION),
}


@pytest.fixture
def honest(rng):
    return rng.standard_normal((32, DIMENSION), dtype=np.float32)


def sketched(updates, **options):
    result = fr.aggregate(updates, **{"byzantine": ATTACKERS, "sketch": True, "seed": 0} | options)
    assert result.sketched
    return result


def cancelling_vector(sketch):
    """Find by trial a unit vector that this very sketch sends to 0, as only an insider could."""
    first = np.where(COLUMNS < WIDTH, np.sin(COLUMNS**2.0), 0)
    labels = np.where((COLUMNS >= WIDTH) & (COLUMNS < 2 * WIDTH), COLUMNS, 0.0)
    (image, landed), _ = sketch.apply(StackedRows(np.array([first, labels])), None)
    first[np.abs(landed[:-1]).astype(int)] = -np.sign(landed[:-1]) * image[:-1]
    assert not sketch.apply(StackedRows(first[None]), None)[0][0, :-1].any()
    return first / np.linalg.norm(first)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_lengths_are_unbiased_with_the_variance_of_a_count_sketch(pattern):
    rows = StackedRows(PATTERNS[pattern][None] / np.linalg.norm(PATTERNS[pattern]))
    images = [Sketch(WIDTH, seed).apply(rows, None)[0][0, :-1] for seed in range(200)]
    errors = np.array([image @ image - 1 for image in images])
    assert abs(errors.mean()) < 0.004
    assert errors.var() < 1.3 * 2 / WIDTH


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("offset", [0, 1e4])
def test_distances_are_nearly_kept(listed, offset, honest):
    matrix = honest + np.float32(offset)
    pieces = [np.split(row, [3, 3, 9000]) for row in matrix]
    rows = ListedRows(pieces, np.float32) if listed else StackedRows(matrix)
    exact = cdist(matrix, matrix, "sqeuclidean")
    assert Gram.quick(rows, Sketch(WIDTH, 0)).squared_distances == pytest.approx(exact, rel=0.08)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_patterned_attackers_gain_little(pattern, solver, honest):
    move = np.sqrt(top_eigenvalue(honest)) * PATTERNS[pattern] / np.linalg.norm(PATTERNS[pattern])
    worst = np.zeros(2)
    for seed, strength in enumerate((2, 2.5, 3, 4, 100)):
        forged = np.tile(honest.mean(axis=0) + strength * move, (ATTACKERS, 1))
        updates = np.vstack([honest, forged], dtype=np.float32)
        exact = fr.aggregate(updates, byzantine=ATTACKERS, rule=solver)
        results = exact, sketched(updates, rule=solver, seed=seed)
        worst = np.maximum(worst, [error_in_units(r.value, honest, ATTACKERS) for r in results])
    assert worst[1] < 1.2 * worst[0]


@pytest.mark.parametrize("length", [60, 100, 200, 1e4, 1e18])
@pytest.mark.parametrize("noise", [0, 1])
def test_a_vector_made_to_cancel_gains_nothing(length, noise, honest, rng):
    hidden = length * cancelling_vector(Sketch.draw(40, DIMENSION, np.random.default_rng(0)))
    cover = noise * rng.standard_normal((ATTACKERS, DIMENSION))
    updates = np.vstack([honest, honest.mean(axis=0) + cover + hidden], dtype=np.float32)
    errors = [
        error_in_units(result.value, honest, ATTACKERS)
        for result in (fr.aggregate(updates, byzantine=ATTACKERS), sketched(updates))
    ]
    assert errors[1] < max(1.2 * errors[0], 1)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize("far", [1e6, 3e38])
def test_hostile_values_at_any_scale(scale, far, honest, rng):
    points = with_cluster(honest, 5, 8, rng) * np.float32(scale)
    decoy = np.median(points, axis=0)
    decoy[-3] = min(far * scale, 3e38)
    broken = np.full((2, DIMENSION), [[np.nan], [-3e38]], np.float32)
    result = sketched(np.vstack([decoy, broken, points]))
    assert list(result.rejected) == [1]
    assert not result.weights[:3].any()
    assert error_in_units(result.value, points[:32], ATTACKERS) < 1


@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_handful_of_rows(size, honest):
    result = sketched(honest[:size], byzantine=0)
    np.testing.assert_allclose(result.value, honest[:size].mean(axis=0), atol=1e-6)


def test_a_median_that_rests_on_two_clients(honest):
    honest[:15] += 20
    honest[17:] -= 20
    aggregator = fr.Aggregator(honest[0], byzantine=2, rule="median", sketch=True)
    for client, update in enumerate(honest):
        aggregator.submit(client, update)
    assert np.flatnonzero(aggregator.close_round().weights).tolist() == [15, 16]


def test_identical_rows():
    result = sketched(np.full((40, DIMENSION), 0.1, np.float32))
    np.testing.assert_allclose(result.value, 0.1, rtol=1e-6)
    assert result.spectral_norm == 0


@pytest.mark.parametrize("rule", ["filter", "mean", "median", "krum", "arc+nnm+que"])
@pytest.mark.parametrize("buckets", ["auto", 20])
def test_the_bound_allows_for_the_sketch(rule, buckets, honest, rng):
    updates = with_cluster(honest, ATTACKERS, 3, rng)
    result = sketched(updates, rule=rule, buckets=buckets)
    distance = np.linalg.norm(result.value - honest.mean(axis=0))
    assert distance <= result.error_bound(top_eigenvalue(honest))
    if buckets == "auto" and rule != "krum":
        allowed = result.spectral_norm + result._certificate.hidden
        assert result.spectral_norm < allowed > top_eigenvalue(updates, result.weights)


def test_the_weights_apply_to_the_full_updates(honest):
    result = sketched(honest)
    np.testing.assert_allclose(result.value, result.weights @ honest, atol=1e-5)


def test_only_a_seed_repeats_a_sketch_whatever_the_threads(honest):
    with threadpool_limits(1):
        alone = sketched(honest).weights
    assert np.array_equal(sketched(honest).weights, alone)
    assert not np.array_equal(*(sketched(honest, seed=None).weights for _ in range(2)))


def test_each_round_draws_its_own_sketch(honest):
    aggregator = fr.Aggregator(honest[0], byzantine=3, seed=0, sketch=True, history=False)
    results = []
    for _ in range(2):
        for client, update in enumerate(honest):
            aggregator.submit(client, update)
        results.append(aggregator.close_round())
    assert [result.sketched for result in results] == [True, True]
    assert results[0].spectral_norm != results[1].spectral_norm


@pytest.mark.parametrize(
    ("shape", "options", "expected"),
    [
        ((256, 25_000), {}, False),
        ((257, 25_000), {}, True),
        ((257, 20_000), {"sketch": True}, False),
        ((257, 25_000), {"sketch": False}, False),
        ((257, 25_000), {"buckets": 200}, False),
        ((257, 25_000), {"rule": "median"}, True),
        ((257, 25_000), {"rule": "krum"}, False),
        ((257, 25_000), {"rule": "nnm+mean"}, False),
    ],
)
def test_which_rounds_are_sketched(shape, options, expected, rng):
    updates = rng.random(shape, dtype=np.float32)
    assert fr.aggregate(updates, byzantine=50, **options).sketched is expected


def test_a_wrong_choice_is_named():
    with pytest.raises(ValueError, match='sketch must be True, False or "auto"'):
        fr.aggregate([1.0], byzantine=0, sketch="yes")
