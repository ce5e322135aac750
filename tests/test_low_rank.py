"""LoRA pairs, against the same round with every product formed."""

import numpy as np
import pytest
from scipy.stats import ortho_group

import fedrobust as fr

A, B = "layer.lora_A.default.weight", "layer.lora_B.default.weight"


def product(update):
    return update[B].astype(float) @ update[A].astype(float)


def truncated(matrix, rank):
    u, values, vt = np.linalg.svd(matrix)
    return u[:, :rank] * values[:rank] @ vt[:rank]


@pytest.fixture
def updates(rng):
    """Each has its own rank, rotation and scale. The first two attack."""
    left, right, made = rng.normal(size=(12, 2)), rng.normal(size=(2, 20)), []
    for client, rank in enumerate([3, 2, 2, 2, 5, 8, 3, 3, 3, 3]):
        b = np.pad(left, ((0, 0), (0, rank - 2))) + rng.normal(0, 0.1, (12, rank))
        a = np.pad(right, ((0, rank - 2), (0, 0))) + rng.normal(0, 0.1, (rank, 20))
        turn = ortho_group.rvs(rank, random_state=client) * 10.0 ** rng.integers(-8, 8)
        b = b @ np.linalg.inv(turn) * (0.5 if client < 2 else 1)
        made.append({A: turn @ a, B: b, "head": rng.normal(size=5)})
    return made


@pytest.mark.parametrize("rule", ["filter", "mean", "multi_krum"])
@pytest.mark.parametrize("streamed", [False, True])
def test_pairs_are_judged_and_averaged_as_their_products(rule, streamed, updates, tmp_path):
    options = {"byzantine": 2, "rule": rule, "low_rank": True}
    result = fr.aggregate(updates, **options)
    if streamed:
        aggregator = fr.Aggregator(updates[-1], **options)
        for client, update in enumerate(updates):
            aggregator.submit(client, update)
        aggregator.save(tmp_path / "state")
        result = fr.Aggregator.load(tmp_path / "state").close_round()
    rows = np.array([np.r_[product(update).ravel(), update["head"]] for update in updates])
    dense = fr.aggregate(rows, byzantine=2, rule=rule)
    assert result.weights == pytest.approx(dense.weights, abs=1e-8)
    assert result.spectral_norm == pytest.approx(dense.spectral_norm)
    assert (result.value[A].shape, result.value[B].shape) == ((3, 20), (12, 3))
    mean = dense.value[:-5].reshape(12, 20)
    assert product(result.value) == pytest.approx(truncated(mean, 3))
    assert result.value["head"] == pytest.approx(dense.value[-5:])
    lost = np.linalg.norm(mean - truncated(mean, 3))
    assert result.error_bound(1) == pytest.approx(dense.error_bound(1) + lost)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({A: np.full((3, 20), np.nan)}, "NaN"),
        ({A: np.ones((3, 21))}, "shape"),
        ({A: np.ones((2, 20))}, "rank|shape"),
        ({A: np.ones((999, 20)), B: np.ones((12, 999))}, "rank 999"),
        ({A: np.ones((0, 20)), B: np.ones((12, 0))}, "rank|above 0"),
        ({A: np.ones(3)}, "shape"),
        ({A: np.full((3, 20), 1e300), B: np.full((12, 3), 1e300)}, "not finite"),
        ({A: np.full((3, 20), 1e100), B: np.full((12, 3), 1e100)}, None),
    ],
)
def test_a_hostile_pair_gets_no_weight(change, reason, updates):
    aggregator = fr.Aggregator(updates[0], byzantine=2, low_rank=True)
    updates[0] |= change
    for client, update in enumerate(updates):
        aggregator.submit(client, update)
    for result in aggregator.close_round(), fr.aggregate(updates, byzantine=2, low_rank=True):
        assert (result.weights[0], [*result.rejected]) == (0, [0] * bool(reason))
        assert any(word in result.rejected.get(0, "") for word in (reason or "").split("|"))
        assert np.linalg.norm(product(result.value) - product(updates[-1])) < 6


def test_training_can_go_on_from_a_product_of_zero(rng):
    fresh = {A: rng.normal(size=(2, 3, 3, 3)).astype("f4"), B: np.zeros((4, 2, 1, 1), "f4")}
    value = fr.aggregate([fresh] * 3, byzantine=1, low_rank=True).value
    assert (value[A].shape, value[A].dtype, value[B].any()) == ((2, 3, 3, 3), np.float32, False)
    assert np.linalg.matrix_rank(value[A].reshape(2, -1)) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [({"rule": "median"}, "only distances"), ({"buckets": 5}, "leave out buckets"), ({}, "lora_A")],
)
def test_what_cannot_work_is_refused(options, message):
    update = {A: np.eye(2), B: np.eye(2)} if options else {"w": 1.0}
    with pytest.raises(ValueError, match=message):
        fr.aggregate([update] * 9, byzantine=1, low_rank=True, **options)
    with pytest.raises(ValueError, match=message):
        fr.Aggregator(update, byzantine=1, low_rank=True, **options)


def error_under_adam(merge, outputs, rank, *, starts_with_b=False):
    """Fit a product by local gradient steps, and Adam on the server."""
    rng = np.random.default_rng(0)
    target = rng.normal(size=(outputs, 4)) @ rng.normal(size=(4, 24)) * 0.02
    own = target + rng.normal(0, 0.005, (7, outputs, 24))
    model = {A: rng.normal(0, 0.12, (rank, 24)), B: np.zeros((outputs, rank))}
    if starts_with_b:
        model = {A: np.zeros((rank, 24)), B: rng.normal(0, 0.2, (outputs, rank))}
    first = dict.fromkeys(model, 0)
    second = dict.fromkeys(model, 0)
    for _ in range(20):
        updates = []
        for wanted in own:
            a, b = model[A], model[B]
            for _ in range(5):
                error = b @ a - wanted
                a, b = a - 0.1 * b.T @ error, b - 0.1 * error @ a.T
            updates.append({A: a, B: b})
        for key, merged in merge(updates).items():
            first[key] = 0.9 * first[key] + 0.1 * (merged - model[key])
            second[key] = 0.99 * second[key] + 0.01 * (merged - model[key]) ** 2
            model[key] = model[key] + 0.007 * first[key] / (np.sqrt(second[key]) + 1e-3)
    return np.linalg.norm(product(model) - target) / np.linalg.norm(target)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(
    ("outputs", "rank", "starts_with_b"), [(32, 4, False), (32, 4, True), (2, 8, False)]
)
def test_a_server_optimiser_learns_as_from_the_plain_mean(outputs, rank, starts_with_b, streamed):
    def plain(updates):
        return {key: np.mean([update[key] for update in updates], axis=0) for key in (A, B)}

    def ours(updates):
        if not streamed:
            return fr.aggregate(updates, byzantine=1, low_rank=True).value
        aggregator = fr.Aggregator(updates[0], byzantine=1, low_rank=True)
        for client, update in enumerate(updates):
            aggregator.submit(client, update)
        return aggregator.close_round().value

    expected = error_under_adam(plain, outputs, rank, starts_with_b=starts_with_b)
    assert expected < 0.6
    assert error_under_adam(ours, outputs, rank, starts_with_b=starts_with_b) < 1.1 * expected


@pytest.mark.parametrize("zero", [None, A, B])
def test_equal_adapters_come_back_as_they_were(zero, rng):
    adapter = {A: rng.normal(size=(3, 20)), B: rng.normal(size=(12, 3))}
    adapter = {key: own * (key != zero) for key, own in adapter.items()}
    value = fr.aggregate([adapter] * 3, byzantine=1, low_rank=True).value
    assert value[A] == pytest.approx(adapter[A])
    assert value[B] == pytest.approx(adapter[B])


def test_an_attacker_who_sets_the_median_factors_cannot_magnify_rounding(rng):
    b, a = rng.normal(size=(12, 2)), rng.choice([-1.0, 1.0], (2, 20))
    honest = [{A: sign * a, B: sign * b} for sign in (1, -1)]
    nearly_parallel = 0.5 * a[0] + rng.normal(0, 0.002, (2, 20))
    updates = [*honest, {A: nearly_parallel, B: 0 * b}]
    updates = [{key: own.astype("f2") for key, own in update.items()} for update in updates]
    result = fr.aggregate(updates, byzantine=1, low_rank=True)
    assert result.weights[2] == 0
    assert np.linalg.norm(product(result.value) - b @ a) < 2e-3 * np.linalg.norm(b @ a)


def test_in_a_short_round_the_length_is_the_products(rng):
    b, a = rng.normal(size=(12, 2)), rng.normal(size=(2, 20))
    honest = {A: 100 * a, B: b / 100}
    hostile = {A: 10 * a, B: 10 * b}  # Its factors are the shorter.
    diverged = {A: a * np.nan, B: b}
    result = fr.aggregate([honest, hostile, diverged], byzantine=1, low_rank=True)
    assert product(result.value) == pytest.approx(b @ a)
