import numpy as np
import pytest
from truth import with_cluster

import fedrobust as fr


def run(updates, order=None, **options):
    aggregator = fr.Aggregator(updates[0], **options)
    for client in range(len(updates)) if order is None else order:
        aggregator.submit(client, updates[client])
    return aggregator.close_round()


def test_a_first_round_equals_aggregate(solver, rng):
    updates = with_cluster(rng.standard_normal((20, 30)), 4, 5, rng)
    result = run(updates, byzantine=4, rule=solver)
    assert result.clients == list(range(24))
    assert result.value == pytest.approx(fr.aggregate(updates, byzantine=4, rule=solver).value)


def test_weights_explain_the_value_through_buckets(solver, rng):
    updates = with_cluster(rng.standard_normal((200, 8)), 4, 500, rng)
    result = run(updates, byzantine=4, rule=solver, buckets=16, seed=0)
    assert result.buckets == 16
    assert result.value == pytest.approx(result.weights @ updates)
    assert result.weights[200:].sum() < 1e-3


def test_the_order_of_arrival_chooses_no_bucket(rng):
    updates = rng.standard_normal((50, 4))
    order = rng.permutation(50)
    options = {"byzantine": 3, "buckets": 10, "seed": 0}
    shuffled = run(updates, order, **options)
    assert shuffled.clients == order.tolist()
    assert shuffled.weights == pytest.approx(run(updates, **options).weights[order])


def test_buckets_change_every_round(rng):
    updates = rng.standard_normal((60, 4))
    updates[0] = 1e9
    aggregator = fr.Aggregator(updates[0], byzantine=1, buckets=10, seed=0)
    victims = set()
    for _ in range(5):
        for client, update in enumerate(updates):
            aggregator.submit(client, update)
        victims.add(tuple(np.flatnonzero(aggregator.close_round().weights == 0)))
    assert len(victims) == 5


def test_the_first_valid_submission_counts():
    aggregator = fr.Aggregator(np.zeros(1), byzantine=0)
    receipts = [aggregator.submit("a", [value]) for value in (np.nan, 1.0, 9.0)]
    assert [receipt.accepted for receipt in receipts] == [False, True, False]
    assert "duplicate" in receipts[2].reason
    result = aggregator.close_round()
    assert (result.value, result.clients, result.rejected) == ([1], ["a"], {})
    assert aggregator.submit("a", [2.0]).accepted


def test_an_update_is_copied_on_arrival():
    update = np.ones(2)
    aggregator = fr.Aggregator(update, byzantine=0)
    aggregator.submit(0, update)
    update[:] = 7
    assert aggregator.close_round().value.tolist() == [1, 1]


def test_a_failed_close_keeps_the_round():
    aggregator = fr.Aggregator(np.zeros(1), byzantine=1, rule="mean")
    with pytest.raises(ValueError, match="empty"):
        aggregator.close_round()
    aggregator.submit(0, [1.0])
    aggregator.submit("0", [2.0])
    with pytest.raises(ValueError, match="at least 3 updates"):
        aggregator.close_round()
    aggregator.submit(1, [6.0])
    assert aggregator.close_round().value == pytest.approx([3])


def test_a_failing_solver_keeps_the_round(rng):
    failures = [RuntimeError("once")]

    def flaky(cloud, eps, bound, rng):
        if failures:
            raise failures.pop()
        return cloud.prior

    updates = rng.uniform(size=(30, 20))
    aggregator = fr.Aggregator(updates[0], byzantine=1, rule=flaky, buckets=5, seed=0)
    for client, update in enumerate(updates):
        aggregator.submit(client, update)
    with pytest.raises(RuntimeError, match="once"):
        aggregator.close_round()
    expected = run(updates, byzantine=1, rule=flaky, buckets=5, seed=0)
    assert np.array_equal(aggregator.close_round().value, expected.value)


def test_too_few_buckets_are_refused_at_once():
    with pytest.raises(ValueError, match="at least 7 buckets"):
        fr.Aggregator(np.zeros(1), byzantine=3, buckets=6)
