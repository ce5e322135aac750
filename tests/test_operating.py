"""What an operator reads in a round, and how a running aggregator is changed."""

import copy
import json
import pickle
import threading
import time

import numpy as np
import pytest
from truth import with_cluster

import fedrobust as fr
from fedrobust.distributed import RemoteAggregator, ShardedAggregator


@pytest.fixture(params=["local", "remote", "shards"])
def host(request, in_process_ray):
    return {
        "local": lambda local: local,
        "remote": RemoteAggregator,
        "shards": lambda local: ShardedAggregator(local, shards=2),
    }[request.param]


def send(aggregator, rows, clients=None, counts=None):
    for client in range(len(rows)) if clients is None else clients:
        aggregator.submit(client, rows[client], count=counts[client] if counts else 1)
    return aggregator


def codes(result):
    return [warning.code for warning in result.warnings]


def test_verdicts_go_by_id_and_keep_size_apart_from_suspicion(host):
    aggregator = host(fr.Aggregator(np.zeros(2), byzantine=1))
    sent = {4: (np.nan, 10), 3: (1, 1), 2: (1, 10), 1: (900, 10), 0: (1, 10), 9: (1, 10)}
    for client, (value, count) in sent.items():
        aggregator.submit(client, np.full(2, value), count=count)
    result = aggregator.close_round()
    verdicts = result.verdicts
    assert list(result.rejected) == [0]
    assert [client for client, verdict in verdicts.items() if verdict.reason] == [4]
    assert {client: own.kept for client, own in verdicts.items()} == {
        4: 0,
        3: 1,
        2: 1,
        1: 0,
        0: 1,
        9: 1,
    }
    assert [verdict.weight for verdict in verdicts.values()] == result.weights.tolist()
    assert verdicts[3].weight < 0.6 * verdicts[2].weight


def test_kept_is_the_weight_over_the_capped_share(rng):
    rows = with_cluster(rng.standard_normal((16, 30)), 4, 2.5, rng)
    counts = rng.integers(1, 100, 20)
    shares = fr.aggregate(rows, byzantine=4, counts=counts, rule="mean").weights
    result = fr.aggregate(rows, byzantine=4, counts=counts)
    kept = [result.verdicts[index].kept for index in range(20)]
    assert kept == pytest.approx(np.minimum(result.weights / shares, 1))
    assert 0 < min(kept) < 0.9


def test_refusals_the_budget_and_codes_reach_the_log(host, tmp_path):
    aggregator = host(fr.Aggregator(np.zeros(2), byzantine=1, trusted=["gone"]))
    aggregator.discard_round()
    send(aggregator, np.ones((4, 2)), [0, 1, 2, 1])
    aggregator.submit("slow", np.ones(2), round=0)
    aggregator.close_round().append_to(tmp_path / "job.jsonl")
    entry = json.loads((tmp_path / "job.jsonl").read_text())
    assert [(client, reason.split(":")[0]) for client, reason in entry["refused"]] == [
        (1, "duplicate"),
        ("slow", "late"),
    ]
    assert (entry["byzantine"], entry["kept"], entry["codes"]) == (1, [1] * 3, ["trusted_absent"])
    assert send(aggregator, np.ones((3, 2))).close_round().refused == {}


def test_a_warning_is_a_str_that_keeps_its_code():
    [warning] = fr.aggregate([[1.0], [2.0]], byzantine=0.2).warnings
    for each in warning, copy.deepcopy(warning), pickle.loads(pickle.dumps(warning)):
        assert (each.code, json.loads(json.dumps(each))) == ("budget_zero", warning)


def test_configure_keeps_the_history_and_the_rounds_number(host, rng):
    rounds = [with_cluster(rng.standard_normal((20, 60)), 5, 1.2, rng) for _ in range(4)]
    changed, unchanged = (host(fr.Aggregator(np.zeros(60), byzantine=5, seed=0)) for _ in range(2))
    for rows in rounds[:-1]:
        for aggregator in changed, unchanged:
            send(aggregator, rows).close_round()
    changed.configure(byzantine=3, trusted={0})
    assert (changed.round, changed.byzantine) == (3, 3)
    changed.configure(byzantine=5, trusted=())
    first, second = (send(each, rounds[-1]).close_round() for each in (changed, unchanged))
    assert np.array_equal(first.value, second.value)
    assert first.value != pytest.approx(fr.aggregate(rounds[-1], byzantine=5).value)


def test_configure_applies_to_the_updates_that_have_come(host, rng):
    rows = with_cluster(rng.standard_normal((9, 30)), 3, 100, rng)
    counts = [900, *[100] * 11]
    aggregator = send(host(fr.Aggregator(rows[0], byzantine=1)), rows, range(0, 12, 2), counts)
    aggregator.configure(byzantine=3, trusted=[0, 1])
    result = send(aggregator, rows, range(1, 12, 2), counts).close_round()
    expected = fr.aggregate(rows, byzantine=3, trusted=[0, 1], counts=counts)
    assert result.value == pytest.approx(expected.value)
    assert result.verdicts[0].weight >= 0.45


def test_what_shared_buckets_keep_from_applying_is_reported(rng, tmp_path):
    rows = rng.standard_normal((20, 30))
    aggregator = send(fr.Aggregator(rows[0], byzantine=1, buckets=5, history=False), rows)
    aggregator.configure(byzantine=3, buckets=9, trusted=[0])
    aggregator.save(tmp_path / "state")
    for each in aggregator, fr.Aggregator.load(tmp_path / "state"):
        result = each.close_round()
        assert (result.buckets, result.byzantine) == (5, 2)
        assert codes(result) == ["budget_shrank", "trusted_late"]
        result = send(each, rows).close_round()
        assert (result.buckets, result.byzantine, codes(result)) == (10, 3, [])


def test_automatic_buckets_follow_the_budget_and_the_limit(tmp_path):
    like = np.zeros(100_000, np.float32)
    for options in {}, {"memory_limit": 150e6}:
        fr.Aggregator(like, byzantine=2, **options).save(tmp_path / "state")
        aggregator = fr.Aggregator.load(tmp_path / "state")
        aggregator.configure(byzantine=40)
        assert aggregator.buckets == fr.Aggregator(like, byzantine=40, **options).buckets


def test_a_refused_change_changes_nothing(host):
    aggregator = host(fr.Aggregator(np.zeros(2), byzantine=1, mode=fr.Buffered(3)))
    with pytest.raises(ValueError, match="size=3 is too small"):
        aggregator.configure(byzantine=2, trusted=[0])
    assert aggregator.byzantine == 1
    aggregator.configure(byzantine=2, mode=fr.Buffered(5))
    assert aggregator.byzantine == 2


@pytest.mark.parametrize("name", ["trusted", "byzantine", "frozen", "history"])
def test_setting_an_option_points_to_configure(host, name):
    with pytest.raises(AttributeError, match=rf"configure\({name}="):
        setattr(host(fr.Aggregator(np.zeros(2), byzantine=1)), name, ())


def test_a_subclass_may_have_attributes_of_those_names():
    class Mine(fr.Aggregator):
        pass

    mine = Mine(0.0, byzantine=0)
    mine.history = ["mine"]
    assert mine.history == ["mine"]


@pytest.mark.parametrize("byzantine", [1, 0.3])
def test_closing_too_early_is_always_a_quorum_error(host, byzantine):
    aggregator = host(fr.Aggregator(np.zeros(2), byzantine=byzantine, population=3))
    for client in range(3):
        with pytest.raises(fr.QuorumError):
            aggregator.close_round()
        aggregator.submit(client, np.full(2, np.nan))
    with pytest.raises(fr.QuorumError, match="every update was rejected"):
        aggregator.close_round()


def test_a_caller_who_waits_never_closes_a_later_round():
    mode = fr.Synchronous(deadline=20)
    aggregator, outcomes = fr.Aggregator(0.0, byzantine=0, population=2, mode=mode), []

    def close():
        try:
            outcomes.append(aggregator.close_round().round)
        except ValueError as error:
            outcomes.append(str(error))

    callers = [threading.Thread(target=close) for _ in range(2)]
    for caller in callers:
        caller.start()
    while len(aggregator._arrivals._waiters) < 2:
        time.sleep(0.01)
    send(aggregator, [1.0, 1.0])
    for caller in callers:
        caller.join(10)
    assert sorted(outcomes, key=str) == [0, "round 0 has been closed by another caller"]


def test_an_update_that_was_not_admitted_is_not_in_the_journal(
    tmp_path, in_process_ray, monkeypatch
):
    def remote():
        return RemoteAggregator(fr.Aggregator(0.0, byzantine=0), folder=tmp_path, durable=True)

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    first = remote()
    first.submit("a", 1.0)
    with monkeypatch.context() as patch:
        patch.setattr("fedrobust.streaming.buffer.BucketBuffer.add", full_disk)
        with pytest.raises(OSError, match="No space"):
            first.submit("b", 900.0)
    first.actor._instance._store._lock.release()
    assert remote().close_round().clients == ["a"]


def test_a_budget_that_the_open_rounds_buckets_cannot_meet_is_refused(rng):
    aggregator = send(fr.Aggregator(np.zeros(3), byzantine=1, buckets=4), rng.normal(size=(40, 3)))
    with pytest.raises(ValueError, match="discard_round"):
        aggregator.configure(byzantine=6, buckets=20)
    assert aggregator.close_round().byzantine == 1
    aggregator.configure(byzantine=6, buckets=20)


def test_a_cap_that_outlives_its_budget_is_reported():
    aggregator = fr.Aggregator(0.0, byzantine=2, buckets=5, seed=0)
    for client in range(40):
        aggregator.submit(client, 1.0, count=1000 if client == 39 else 1)
    aggregator.configure(byzantine=0)
    assert codes(aggregator.close_round()) == ["counts_capped"]


@pytest.mark.parametrize(
    ("rule", "expected"), [("arc+nnm+filter", 8.85), ("nnm+mean", 8.85), ("nnm+median", 4)]
)
def test_mixing_neighbours_weighs_by_counts_if_the_rule_does(rule, expected):
    result = fr.aggregate([1.0, 2.0, 9.0], byzantine=0, rule=rule, counts=[1, 1, 98])
    assert result.value == pytest.approx(expected)
