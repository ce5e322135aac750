import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fedrobust as fr
from fedrobust.streaming.sizing import memory_for
from fedrobust.updates import Layout

LIKE = np.zeros(1)


def fill(aggregator, clients, value=1.0, **options):
    return [aggregator.submit(client, [value], **options) for client in clients]


def test_a_missed_quorum_is_an_error_that_keeps_what_arrived():
    mode = fr.Synchronous(quorum=4, deadline=0.01)
    aggregator = fr.Aggregator(LIKE, byzantine=1, rule="mean", mode=mode)
    fill(aggregator, "abc")
    aggregator.submit("d", [np.nan])
    with pytest.raises(fr.QuorumError, match="3 accepted updates, short of its quorum of 4"):
        aggregator.close_round()
    aggregator.submit("e", [5.0])
    assert aggregator.close_round().value == pytest.approx([2])


@pytest.mark.parametrize(("population", "awaited"), [(None, 3), (5, 5)])
def test_closing_waits_for_the_population_or_else_the_quorum(population, awaited):
    mode = fr.Synchronous(quorum=3, deadline=600)
    aggregator = fr.Aggregator(LIKE, byzantine=1, mode=mode, population=population)
    with ThreadPoolExecutor() as pool:
        closing = pool.submit(aggregator.close_round)
        fill(aggregator, range(awaited - 1))
        time.sleep(0.05)
        assert not closing.done()
        fill(aggregator, ["last"])
        assert len(closing.result(timeout=60).clients) == awaited


def test_a_fraction_refers_to_the_population():
    mode = fr.Synchronous(deadline=0)
    aggregator = fr.Aggregator(LIKE, byzantine=0.1, population=100, mode=mode)
    fill(aggregator, range(10), 1e6)
    fill(aggregator, range(10, 20))
    with pytest.raises(fr.QuorumError, match="quorum of 21"):
        aggregator.close_round()
    fill(aggregator, [20])
    assert aggregator.close_round().value == pytest.approx([1])


@pytest.mark.parametrize(
    ("round", "reason"), [(0, "late"), (-1, "late"), (2, "early"), (1.0, "whole"), ("1", "whole")]
)
def test_an_update_for_another_round_is_rejected(round, reason):
    aggregator = fr.Aggregator(LIKE, byzantine=0)
    aggregator.discard_round()
    assert reason in aggregator.submit("a", [9.0], round=round).reason
    assert aggregator.submit("a", [1.0], round=1)
    assert aggregator.close_round().value == [1]


def test_a_buffer_emits_when_enough_distinct_clients_have_arrived():
    aggregator = fr.Aggregator(LIKE, byzantine=1, mode=fr.Buffered(size=3))
    receipts = fill(aggregator, ["flood"] * 50, 1e9) + fill(aggregator, "ab")
    assert sum(map(bool, receipts)) == 3
    assert [receipt.result is not None for receipt in receipts] == [False] * 51 + [True]
    assert (receipts[-1].result.value, aggregator.round) == ([1], 1)


def test_stale_updates_weigh_less_and_then_nothing():
    mode = fr.Buffered(size=2, staleness_limit=3, staleness_decay=1)
    aggregator = fr.Aggregator(LIKE, byzantine=0, mode=mode)
    for _ in range(4):
        aggregator.discard_round()
    assert "late" in aggregator.submit("a", [1.0], round=0).reason
    aggregator.submit("a", [1.0], round=1)
    assert aggregator.submit("b", [1.0], round=4).result.weights == pytest.approx([0.2, 0.8])


def test_a_retry_is_not_counted_again_in_the_next_buffer():
    aggregator = fr.Aggregator(LIKE, byzantine=0, mode=fr.Buffered(size=2))
    fill(aggregator, "ab", round=0)
    assert aggregator.submit("a", [1.0], round=0).duplicate
    assert aggregator.submit("a", [1.0], round=1)


@pytest.mark.parametrize("distance", [2, 5, 20, 1e6])
def test_fast_attackers_who_claim_to_be_fresh_get_no_buffer(distance, rng):
    aggregator = fr.Aggregator(LIKE, byzantine=4, mode=fr.Buffered(size=16, staleness_decay=2))
    for _ in range(10):
        aggregator.discard_round()
    for buffer in range(5):
        fill(aggregator, range(4), distance, count=1e18)
        honest = rng.standard_normal((12, 1))
        for client, update in enumerate(honest):
            receipt = aggregator.submit(f"{buffer}/{client}", update, round=aggregator.round - 10)
        assert receipt.result.weights[:4].sum() < 1 / 3
        assert abs(receipt.result.value - honest.mean()) < 1.5 * honest.std()


def test_submitting_from_many_threads_counts_each_client_once(rng):
    updates = rng.standard_normal((200, 3000))
    aggregator = fr.Aggregator(updates[0], byzantine=0, buckets=7)
    start = threading.Barrier(4)

    def send(order):
        start.wait()
        return sum(bool(aggregator.submit(client, updates[client])) for client in order)

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(send, [rng.permutation(200) for _ in range(4)])) == 200
    assert aggregator.close_round().value == pytest.approx(updates.mean(axis=0))


def test_a_huge_update_spoils_only_its_own_bucket(rng):
    updates = rng.standard_normal((200, 5), dtype=np.float32)
    updates[7] = 3e38
    aggregator = fr.Aggregator(updates[0], byzantine=1, buckets=20, seed=0)
    for client, update in enumerate(updates):
        aggregator.submit(client, update)
    result = aggregator.close_round()
    assert result.weights[7] == 0
    assert np.count_nonzero(result.weights == 0) < 20
    assert result.value == pytest.approx(updates[result.weights > 0].mean(axis=0), abs=1e-6)


@pytest.mark.parametrize("attackers", [[0, 1], [98, 99], [3, 50]])
def test_a_huge_count_buys_nothing_within_a_bucket(attackers, rng):
    updates = rng.standard_normal((100, 5))
    results = []
    for claim in (1, 1e18):
        aggregator = fr.Aggregator(updates[0], byzantine=2, buckets=5, seed=0)
        for client, update in enumerate(updates):
            aggregator.submit(client, update, count=claim if client in attackers else 1)
        results.append(aggregator.close_round())
    assert results[1].weights == pytest.approx(results[0].weights)
    assert results[1].value == pytest.approx(results[0].value)


def test_integer_leaves_do_not_depend_on_the_order_of_arrival():
    steps = []
    for clients in (range(30), range(29, -1, -1)):
        aggregator = fr.Aggregator([LIKE, np.array(0)], byzantine=1, buckets=3, seed=0)
        for client in clients:
            aggregator.submit(client, [LIKE, np.array(client)])
        steps.append(aggregator.close_round().value[1])
    assert steps[0] == steps[1]


def test_discarding_forgets_only_the_open_round():
    aggregator = fr.Aggregator(LIKE, byzantine=0, mode=fr.Buffered(size=2))
    fill(aggregator, "ab", round=0)
    fill(aggregator, "a", round=1)
    aggregator.discard_round()
    assert [bool(*fill(aggregator, "a", round=round)) for round in (0, 1)] == [False, True]


def test_no_more_than_two_rows_a_bucket_are_kept():
    aggregator = fr.Aggregator(LIKE, byzantine=1, buckets=5)
    fill(aggregator, range(1000))
    buffer = aggregator._current.buffer
    assert (len(buffer.held), len(buffer.folded)) == (5, 5)


def test_auto_takes_the_most_buckets_that_fit():
    like = np.zeros(10**5, np.float32)
    buckets = fr.Aggregator(like, byzantine=20, memory_limit=1e8).buckets
    assert (
        memory_for(buckets, Layout.like(like), 512)
        <= 1e8
        < memory_for(buckets + 1, Layout.like(like), 512)
    )
    assert fr.Aggregator(like, byzantine=20, confidence=1 - 1e-15).buckets == 41 + 277


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory_limit": 500}, "byzantine=5 needs 11 buckets, which take .* bytes"),
        ({"memory_limit": 2000, "confidence": 0.999}, "confidence=0.999 needs 56 more"),
        ({"buckets": 20, "confidence": 0.999}, "use at least 67"),
        ({"buckets": 2000, "memory_limit": 2000}, "there are 2000 buckets"),
        ({"confidence": 1}, "confidence must be"),
        ({"mode": fr.Buffered(size=10)}, "use at least 11"),
        ({"mode": fr.Synchronous(quorum=10)}, "use at least 11"),
        ({"mode": fr.Buffered(size=30), "population": 20}, "exceeds population"),
        ({"mode": fr.Buffered(size=30), "byzantine": 0.1}, "pass population="),
        ({"memory_limit": 1e9, "byzantine": 0.1}, "needs population="),
        ({"population": 10}, "no honest majority"),
    ],
)
def test_settings_that_cannot_all_be_met_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        fr.Aggregator(LIKE, **{"byzantine": 5} | options)


@pytest.mark.parametrize("buckets", [3, 10, 500])
def test_the_window_covers_the_latest_samples(buckets, rng):
    samples = rng.standard_normal((700, 2))
    stream = fr.SlidingMean(samples[0], window=100, byzantine=0, buckets=buckets)
    for seen, sample in enumerate(samples, 1):
        stream.add(sample)
        assert min(seen, 100) - 200 / buckets <= stream.covered <= 100
        if seen % 7 == 0:
            expected = samples[seen - stream.covered : seen].mean(axis=0)
            assert stream.estimate().value == pytest.approx(expected)


def test_the_window_follows_a_shift_and_ignores_bursts(rng):
    stream = fr.SlidingMean(np.zeros(3), window=1000, byzantine=0.01, buckets=50)
    with pytest.raises(ValueError, match="at least 21"):
        stream.estimate()
    assert "NaN" in stream.add([0, np.nan, 0]).reason
    for level in (0, 5):
        for index, sample in enumerate(rng.standard_normal((1500, 3)) + level):
            stream.add(sample + 1e9 * (index % 500 < 2 or index % 250 == 100))
        assert stream.estimate().value == pytest.approx([level] * 3, abs=0.15)


def two_levels(tiers, updates, edge_of, forged_report=None):
    root = fr.Aggregator(updates[0], byzantine=tiers.root_budget, seed=0)
    edges = {edge: tiers.edge(updates[0], seed=edge) for edge in set(edge_of)}
    for client, update in enumerate(updates):
        edges[edge_of[client]].submit(client, update)
    for name, edge in edges.items():
        report = edge.close_round()
        assert all(tiers.deliver(root, name, report))
        assert not any(tiers.deliver(root, name, report))
    if forged_report:
        tiers.deliver(root, "forger", forged_report)
    return root.close_round()


def test_edges_give_the_pooled_mean(rng):
    updates = rng.standard_normal((100, 4))
    result = two_levels(
        fr.Tiers(byzantine=0, edge_buckets=3), updates, [0] * 80 + [1] * 18 + [2] * 2
    )
    assert result.value == pytest.approx(updates.mean(axis=0))


@pytest.mark.parametrize("attackers_edges", [[9] * 6, [0, 1, 2, 3, 4, 5]])
@pytest.mark.parametrize("means", [4, 400])
def test_the_budget_carries_across_both_levels(attackers_edges, means, rng):
    updates = np.vstack([np.full((6, 4), 1e6), rng.standard_normal((320, 4))])
    forged = fr.EdgeReport(0, [np.full(4, 1e6)] * means, [1e18] * means, [])
    tiers = fr.Tiers(byzantine=6, edge_buckets=4, byzantine_edges=1)
    result = two_levels(tiers, updates, attackers_edges + list(range(8)) * 40, forged)
    assert np.abs(result.value).max() < 0.25


def test_a_root_with_too_small_a_budget_is_refused():
    tiers = fr.Tiers(byzantine=2, edge_buckets=4, byzantine_edges=1)
    with pytest.raises(ValueError, match="6 of the bucket means"):
        tiers.deliver(fr.Aggregator(LIKE, byzantine=2), "a", tiers.edge(LIKE).close_round())
