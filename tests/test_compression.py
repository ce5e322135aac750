"""Updates that were not decoded get a warning, ordinary models get none, and scales do not vote."""

import numpy as np
import pytest

import fedrobust as fr
from fedrobust.distributed import RemoteAggregator, ShardedAggregator

pytestmark = pytest.mark.usefixtures("in_process_ray")
ENTRY_POINTS = ["aggregate", "Aggregator", "remote", "shards", "SlidingMean"]


def run(entry_point, updates, like=None, counts=None, **options):
    like = updates[0] if like is None else like
    options = {"byzantine": 1, "seed": 0} | options
    if entry_point == "aggregate":
        return fr.aggregate(updates, counts=counts, **options)
    if entry_point == "SlidingMean":
        sliding = fr.SlidingMean(like, window=len(updates), **options)
        assert all(map(sliding.add, updates))
        return sliding.estimate()
    aggregator = fr.Aggregator(like, **options)
    if entry_point == "remote":
        aggregator = RemoteAggregator(aggregator)
    if entry_point == "shards":
        aggregator = ShardedAggregator(aggregator, shards=3)
    for client, update in enumerate(updates):
        assert aggregator.submit(client, update, count=counts[client] if counts else 1)
    return aggregator.close_round()


def codes(result):
    return [warning.code for warning in result.warnings]


def quantised(rng, axis=None, top=127):
    values = rng.normal(size=(16, 64))
    scale = np.abs(values).max(axis=axis, keepdims=bool(axis)).astype("f4") / top
    return np.rint(values / scale).astype("i1" if top < 128 else "i2"), scale


def affine(rng):
    values = rng.normal(size=1024)
    step = np.ptp(values) / 255
    return np.rint((values - values.min()) / step).astype("u1"), values.min(), values.max()


def nibbles(rng):
    halves = np.rint(rng.normal(8, 2, (2, 1024))).clip(0, 15).astype("u1")
    return halves[0] << 4 | halves[1]


def signs(rng):
    return np.packbits(rng.normal(size=8192) > 0)


SCALED = {
    "nested": lambda rng: {"fc": dict(zip(("q", "scale"), quantised(rng), strict=True))},
    "unnamed": lambda rng: dict(zip(("w_q", "w_s"), quantised(rng), strict=True)),
    "listed": lambda rng: [*quantised(rng), *quantised(rng)],
    "scales last": lambda rng: [quantised(rng)[0], quantised(rng)[0], rng.random(2)],
    "by channel": lambda rng: list(quantised(rng, axis=1)),
    "16 bits": lambda rng: list(quantised(rng, top=32767)),
    "affine": lambda rng: dict(zip(("w", "lo", "hi"), affine(rng), strict=True)),
}
PACKED = {
    "signs": signs,
    "beside floats": lambda rng: {"w": signs(rng), "bias": rng.normal(size=8)},
    "words": lambda rng: {"w": signs(rng).view("i4"), "bias": rng.normal(size=8)},
    "nibbles": lambda rng: {"w": nibbles(rng)},
    "a sparse mask": lambda rng: {"w": np.packbits(rng.random(8192) < 0.2)},
}
ORDINARY = {
    "counters": lambda rng: {"bn.num_batches_tracked": rng.integers(99), "seen": rng.poisson(9, 8)},
    "masks": lambda rng: {"m": rng.integers(2, size=999, dtype="u1"), "b": rng.random(99) < 0.5},
    "positions": lambda rng: {"position_ids": np.arange(512), "at": np.arange(512, dtype="i2")},
    "shared tokens": lambda rng: {"table": np.random.default_rng(0).permutation(999).astype("i2")},
    "own tokens": lambda rng: {"table": rng.integers(50_000, size=999, dtype="i4")},
    "short tokens": lambda rng: {"table": rng.integers(30_000, size=999, dtype="i2")},
    "a shared scale": lambda rng: {"q": quantised(rng)[0], "scale": 0.01},
    "unsigned codes": lambda rng: {"q": affine(rng)[0], "scale": 0.01},
    "a generator": lambda rng: {"rng_state": rng.integers(256, size=999, dtype="u1")},
}


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@pytest.mark.parametrize("form", [*SCALED, *PACKED])
def test_undecoded_updates_get_a_warning(form, entry_point, rng):
    updates = [(SCALED | PACKED)[form](rng) for _ in range(7)]
    expected = "quantised_leaves" if form in SCALED else "packed_leaves"
    assert expected in codes(run(entry_point, updates))


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@pytest.mark.parametrize("form", ORDINARY)
def test_ordinary_models_get_none(form, entry_point, rng):
    def model():
        norm = {"norm.scale": rng.normal(1, 0.1, 9), "bn.running_var": rng.random(9)}
        return ORDINARY[form](rng) | {"fc.weight": rng.normal(size=77)} | norm

    found = codes(run(entry_point, [model() for _ in range(7)]))
    assert not {"quantised_leaves", "packed_leaves"} & set(found)


@pytest.mark.parametrize("entry_point", ENTRY_POINTS[1:])
@pytest.mark.parametrize(("senders", "expected"), [(7, ["quantised_leaves"]), (1, [])])
def test_codes_in_place_of_floats_get_a_warning(senders, expected, entry_point, rng):
    updates = [{"w": quantised(rng)[0].astype("i1" if n < senders else "f4")} for n in range(7)]
    assert codes(run(entry_point, updates, like={"w": np.zeros((16, 64), "f4")})) == expected


def test_codes_in_place_of_floats_can_be_saved(tmp_path, rng):
    aggregator = fr.Aggregator([np.zeros((16, 64))], byzantine=0)
    update = [quantised(rng)[0]]
    aggregator.submit(0, update)
    aggregator.save(tmp_path / "state")
    assert np.array_equal(fr.Aggregator.load(tmp_path / "state").close_round().value, update)


def with_scales(rng, clients, channels, *, shared_error, lengths=None):
    updates = []
    for client in range(clients):
        common = rng.normal(0, 1e-4) * shared_error
        deviation = 30 * (lengths[client] if lengths else 1)
        update = {}
        for layer in range(12):
            update[f"{layer}.q"] = rng.normal(0, deviation, 1024).clip(-127, 127).astype("i1")
            error = common + rng.normal(0, 1e-5, channels)
            update[f"{layer}.scale"] = (3e-5 * (1 + error)).astype("f4")
        updates.append(update)
    return updates


@pytest.mark.parametrize("entry_point", ["aggregate", "Aggregator", "shards"])
@pytest.mark.parametrize("shared_error", [False, True])
@pytest.mark.parametrize("is_unequal", [False, True])
@pytest.mark.parametrize(("clients", "channels"), [(5, 1), (9, 16), (30, 1)])
def test_scales_that_agree_do_not_decide(
    clients, channels, is_unequal, shared_error, entry_point, rng
):
    counts = np.linspace(0.5, 1, clients).tolist() if is_unequal else None
    for _ in range(3):
        updates = with_scales(rng, clients, channels, shared_error=shared_error, lengths=counts)
        bare = [{key: own for key, own in u.items() if key.endswith("q")} for u in updates]
        expected = run(entry_point, bare, counts=counts).weights
        assert run(entry_point, updates, counts=counts).weights == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("entry_point", ["aggregate", "shards"])
@pytest.mark.parametrize("factor", [0, 1.002, 1.005, 1.01, 1.03, 1.1, 2, 1e3, 1e30])
@pytest.mark.parametrize("layers", [1, 12])
def test_a_false_scale_moves_the_result_by_less_than_a_code_step(layers, factor, entry_point, rng):
    updates = with_scales(rng, 9, 1, shared_error=False)
    for update in updates[:2]:
        for layer in range(layers):
            update[f"{layer}.scale"] *= np.float32(factor)
    value = run(entry_point, updates, byzantine=2).value
    assert value["0.scale"] == pytest.approx(3e-5, rel=1 / 127)


@pytest.mark.parametrize("integers", ["few", "frozen"])
def test_float_weights_are_judged_as_finely_beside_integers(integers, rng):
    frozen = quantised(rng)[0]
    updates = [
        {
            "w": rng.normal(1, 1e-5, 300),
            "var": rng.normal(1e3, 1e2, 8),
            "q": frozen if integers == "frozen" else quantised(rng)[0][0],
        }
        for _ in range(7)
    ]
    updates[0]["w"] += 2e-4
    assert fr.aggregate(updates, byzantine=1).weights[0] < 0.001


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
@pytest.mark.parametrize(("steps", "expected"), [(1, []), (3, []), (16, ["changes_discarded"])])
def test_a_rounding_step_is_discarded_in_silence(steps, expected, dtype, entry_point, rng):
    bias = rng.normal(0, 0.1, 300).astype(dtype)
    updates = [{"w": rng.normal(1, 0.01, 72), "bias": bias.copy()} for _ in range(8)]
    updates[2]["bias"][[0, -1]] += steps * np.spacing(bias[[0, -1]])
    result = run(entry_point, updates)
    assert codes(result) == expected
    assert np.array_equal(result.value["bias"], bias)


@pytest.mark.parametrize(("size", "expected"), [(1e-2, []), (1e-8, ["changes_discarded"])])
def test_among_changes_a_rounding_step_is_one_that_is_negligible(size, expected, rng):
    updates = [[rng.normal(0, size, 72).astype("f4"), np.zeros(8, "f4")] for _ in range(8)]
    updates[2][1][0] = np.spacing(np.float32(0.3))
    assert codes(fr.aggregate(updates, byzantine=1)) == expected


def test_only_a_real_change_is_named(rng):
    updates = [{"w": rng.normal(size=72), "a": np.ones(8), "b": np.ones(8)} for _ in range(8)]
    updates[2]["a"][0] = np.nextafter(1, 2)
    updates[5]["b"][0] = 1.001
    [warning] = fr.aggregate(updates, byzantine=1).warnings
    assert "those to update['b'], from client 5." in warning
