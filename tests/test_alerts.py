"""Faulty clients are named in time, and honest ones are not."""

import numpy as np
import pytest

import fedrobust as fr


def named(rounds, counts=None, **options):
    """Return the suspects of each round."""
    aggregator = None
    found = []
    for updates in rounds:
        aggregator = aggregator or fr.Aggregator(updates[-1], **{"byzantine": 1} | options)
        for client, update in enumerate(updates):
            aggregator.submit(client, update, count=1 if counts is None else counts[client])
        found.append(aggregator.close_round().suspects)
    return found


@pytest.mark.parametrize("size", [5, 40, 600])
@pytest.mark.parametrize("radii", [3, 50, 1e30])
def test_a_distance_is_in_honest_radii(size, radii, rng):
    rows = rng.normal(7, 2, (size, 400))
    rows[0] = 7 + radii * 2 * np.sign(rng.normal(size=400))
    verdicts = fr.aggregate([*rows, "text"], byzantine=1, buckets=size).verdicts
    assert verdicts[0].distance == pytest.approx(radii, rel=0.2)
    assert [verdicts[c].distance for c in range(1, size)] == pytest.approx([1] * (size - 1), 0.25)
    assert verdicts[size].distance is None


@pytest.mark.parametrize("options", [{}, {"byzantine": 0}, {"rule": "median"}, {"trusted": [2]}])
@pytest.mark.parametrize("value", [1e4, 1e36, 1e300])
def test_one_gross_fault_is_named_in_its_own_round_alone(value, options, rng):
    rounds = rng.normal(1, 1, (12, 6, 100))
    rounds[5, 2, 7] = value
    assert named(rounds, **options) == [[2] * (round == 5) for round in range(12)]


def test_a_wide_leaf_hides_no_fault(rng):
    updates = [{"w": rng.normal(size=200), "var": rng.normal(1e6, 1e5, 8)} for _ in range(7)]
    updates[3]["w"] *= 100
    assert fr.aggregate(updates, byzantine=1).suspects == [3]


def test_a_false_count_hides_no_gross_fault(rng):
    rows = rng.normal(size=(7, 100))
    rows[0] *= 1e4
    assert fr.aggregate(rows, byzantine=1, counts=[1e9, *[1] * 6]).suspects == [0]


def test_a_fault_in_a_bucket_names_the_bucket(rng):
    rows = rng.normal(size=(14, 100))
    rows[9] *= 1e4
    result = fr.aggregate(rows, byzantine=1, buckets=7)
    [warning] = result.warnings
    assert warning.startswith("The bucket of ")
    assert "9" in warning.partition(" sent")[0]
    assert result.suspects == []


def far(rounds, rng):
    rounds[:, 0] = rng.normal(1, 4, rounds[:, 0].shape)
    return 0


def opposed(rounds, rng):
    rounds[:] = rng.normal(0.6, 1, rounds.shape)
    rounds[:, 0] *= -1
    return 0


def turned(rounds, rng):
    """The sites' own pulls cancel, as near the end of a job on skewed data."""
    pulls = rng.normal(size=(8, 3)) @ rng.normal(size=(3, 300))
    rounds[:] = pulls - pulls.mean(axis=0) + rng.normal(0, 0.3, rounds.shape)
    rounds[30:, 0] *= -1
    return 30


def risen(rounds, rng):
    rounds[30:, 0] = rng.normal(1, 2, rounds[30:, 0].shape)
    return 30


@pytest.mark.parametrize("fault", [far, opposed, turned, risen])
def test_a_lasting_fault_is_named_within_ten_rounds(fault, rng):
    rounds = rng.normal(1, 1, (40, 8, 300))
    start = fault(rounds, rng)
    found = named(rounds)
    assert not any(found[:start])
    assert [0] in found[start : start + 10]
    assert {client for own in found for client in own} == {0}


@pytest.mark.parametrize(
    ("size", "width", "mean", "tail"),
    [
        (3, 1, 0, 0),
        (3, 500, 0.3, 0),
        (5, 3, 0.3, 0),
        (30, 3, 0, 0),
        (5, 500, 0.1, 1),
        (20, 99, 1, 1),
    ],
)
def test_a_clean_job_gets_no_alert(size, width, mean, tail, rng):
    scales = np.exp(tail * rng.normal(size=(200, size, 1)))
    assert not any(named(mean + scales * rng.normal(size=(200, size, width))))


@pytest.mark.parametrize("counts", [np.geomspace(100, 2400, 8), np.r_[2000, [100] * 7]])
@pytest.mark.parametrize("power", [1, 0.5, -0.5])
def test_nobody_is_named_for_their_size(power, counts, rng):
    """Sites take steps in proportion to their rows, or send the mean of those."""
    means = counts[:, None] ** max(power, 0)
    assert not any(named(means + counts[:, None] ** power * rng.normal(size=(40, 8, 200)), counts))


def test_clients_who_seldom_attend_are_not_named(rng):
    aggregator = fr.Aggregator(np.zeros(20), byzantine=1)
    for _ in range(300):
        for client in rng.choice(40, 6, replace=False):
            aggregator.submit(client, rng.normal(0.3, 1, 20))
        assert not aggregator.close_round().suspects


def test_what_the_alerts_remember_survives_a_checkpoint(tmp_path, rng):
    rounds = rng.normal(1, 1, (36, 8, 300))
    turned(rounds, rng)
    aggregator = fr.Aggregator(np.zeros(300), byzantine=1)
    for round, updates in enumerate(rounds):
        if round == 30:
            aggregator.save(tmp_path / "state")
            aggregator = fr.Aggregator.load(tmp_path / "state")
        for client, update in enumerate(updates):
            aggregator.submit(client, update)
        result = aggregator.close_round()
    assert result.suspects == [0]
