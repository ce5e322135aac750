import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fedrobust as fr

CONSORTIA = [[5200, *[685] * 7], [9200, *[89] * 9], [4000, 3000, *[300] * 10]]


def site_means(counts, rng, dimension=200):
    return rng.standard_normal((len(counts), dimension)) / np.sqrt(counts)[:, None]


def streamed(updates, counts, **options):
    aggregator = fr.Aggregator(updates[0], seed=0, **options)
    for client in range(len(updates)):
        aggregator.submit(client, updates[client], count=counts[client])
    return aggregator


@pytest.mark.parametrize("counts", CONSORTIA)
def test_trusting_the_large_sites_costs_nothing_against_the_weighted_mean(counts, solver, rng):
    large, errors = np.flatnonzero(np.array(counts) > 1000), []
    for _ in range(10):
        rows = site_means(counts, rng)
        ours = fr.aggregate(rows, byzantine=1, rule=solver, counts=counts, trusted=large)
        assert ours.warnings == []
        errors.append(np.linalg.norm([ours.value, np.average(rows, 0, counts)], axis=1))
    assert np.divide(*np.mean(errors, axis=0)) < 1.2


@given(st.integers(0, 999), st.floats(-2, 20), st.floats(0, 18), st.sampled_from([3, 5, "auto"]))
def test_the_guarantee_holds_with_an_attacker_among_the_rest(seed, distance, claim, buckets):
    rng, counts = np.random.default_rng(seed), np.array(CONSORTIA[seed % 3], float)
    rows = rng.standard_normal((len(counts), 30))
    rows[-1], counts[-1] = rows[0] + 10**distance * rng.standard_normal(30), 10**claim
    options = {"byzantine": 1, "trusted": [0], "buckets": buckets}
    for result in (
        fr.aggregate(rows, counts=counts, seed=seed, **options),
        streamed(rows, counts, **options).close_round(),
    ):
        assert result.weights[0] >= counts[0] / (counts[:-1].sum() + counts[1]) - 1e-9
        assert result.value == pytest.approx(result.weights @ rows, abs=1e-6)
        assert np.linalg.norm(result.value - np.average(rows[:-1], 0, counts[:-1])) < np.sqrt(30)


@pytest.mark.parametrize("rule", ["filter", "que", "krum", "median", "nnm+trimmed_mean"])
def test_an_unusual_trusted_client_keeps_its_share_and_hides_no_attacker(rule, rng):
    rows = rng.standard_normal((10, 100))
    rows[0] += 30
    rows[9] -= 5
    result = fr.aggregate(rows, byzantine=1, rule=rule, trusted=[0])
    assert result.weights[0] >= 0.1 - 1e-12
    assert result.weights[9] < 0.01


def test_a_trusted_clients_malformed_update_is_rejected(rng):
    rows = rng.standard_normal((6, 4))
    rows[0, 0] = np.nan
    result = fr.aggregate(rows, byzantine=1, trusted=[0])
    assert (list(result.rejected), result.weights[0]) == ([0], 0)


def test_trust_survives_a_checkpoint(rng, tmp_path):
    counts = [900, *range(1, 30)]
    rows, options = site_means(counts, rng), {"byzantine": 1, "trusted": {0}, "buckets": 4}
    streamed(rows, counts, **options).save(tmp_path / "state")
    result = fr.Aggregator.load(tmp_path / "state").close_round()
    assert result.buckets == 5
    assert result.weights[0] >= 900 / sum(counts)
    assert np.array_equal(result.value, streamed(rows, counts, **options).close_round().value)


def test_everyone_trusted_gives_the_weighted_mean(rng):
    rows, counts = rng.standard_normal((5, 9)), [100, 1, 2, 3, 4]
    result = fr.aggregate(rows, byzantine=2, counts=counts, trusted=range(5))
    assert result.value == pytest.approx(np.average(rows, 0, counts))


@pytest.mark.parametrize("trusted", ["hq", 0, [True], [1.0], [7], [-1], ["a"]])
def test_wrong_trusted_clients_are_named(trusted):
    with pytest.raises((TypeError, ValueError), match="trusted"):
        fr.aggregate(np.eye(5), byzantine=1, trusted=trusted)
