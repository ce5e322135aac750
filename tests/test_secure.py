import pickle
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from running import outcome

import fedrobust as fr
from fedrobust.lab import ScenarioError
from fedrobust.lab.scenario import plan


@given(st.integers(3, 9), st.integers(0, 60))
def test_every_client_is_in_one_bucket_of_at_least_that_size(size, more):
    clients = list(range(size + more))
    buckets = fr.BucketPlan(byzantine=0, bucket_size=size).deal(clients).values()
    assert sorted(client for own in buckets for client in own) == clients
    assert size <= min(map(len, buckets)) <= max(map(len, buckets)) < 2 * size


def test_neither_an_id_nor_its_place_chooses_a_bucket():
    def deal(seed, clients):
        return fr.BucketPlan(byzantine=0, seed=seed).deal(clients)

    assert deal(0, range(12)) == deal(0, reversed(range(12)))
    homes = (own for seed in range(1100) for own in deal(seed, range(12)).values() if 0 in own)
    mates = Counter(client for own in homes for client in own if client)
    assert len(mates) == 11
    assert 240 < min(mates.values()) <= max(mates.values()) < 360  # 300 are expected.


def test_many_rounds_of_sums_do_not_determine_one_update():
    own = fr.BucketPlan(byzantine=1)
    sums = [
        np.isin(range(24), bucket) for _ in range(30) for bucket in own.deal(range(24)).values()
    ]
    assert np.linalg.matrix_rank(sums) == 6


def test_newcomers_wait_and_the_last_of_a_bucket_join_them():
    own = fr.BucketPlan(byzantine=0, seed=0)
    first = own.deal(range(8))
    own = pickle.loads(pickle.dumps(own))
    assert own.deal([*range(8), "a", "b"]) == first
    gone, left = first["bucket 1"][:2], first["bucket 1"][2:]
    later = own.deal({*range(8), "a", "b"}.difference(gone))
    assert list(later) == ["bucket 2", "bucket 3"]
    assert set(later["bucket 3"]) == {"a", "b", *left}


@pytest.mark.parametrize(
    ("clients", "message"),
    [(29, "bucket_size of 3 to 5"), (15, "bucket_size of 3,"), (14, "no size")],
)
def test_a_size_without_an_honest_majority_is_refused_with_those_that_would_do(clients, message):
    with pytest.raises(fr.QuorumError, match=message):
        fr.BucketPlan(byzantine=2, bucket_size=6).deal(range(clients))


def test_a_mean_of_too_few_or_of_strangers_is_refused():
    own, aggregator = fr.BucketPlan(byzantine=1), fr.Aggregator(0.0, byzantine=1)
    (name, clients), (_, others), _ = own.deal(range(12)).items()
    for survivors, message in (clients[:2], "stay masked"), (others, "not a bucket"):
        with pytest.raises(ValueError, match=message):
            own.submit(aggregator, name, 1.0, survivors=survivors)
    with pytest.raises(ValueError, match="byzantine=0"):
        own.submit(fr.Aggregator(0.0, byzantine=0), name, 1.0, survivors=clients)
    assert not own.submit(aggregator, name, np.nan, survivors=clients)
    assert own.submit(aggregator, name, 1.0, survivors=clients[:3])


def test_in_the_lab_buckets_change_no_mean():
    scenario = {
        "clients": 14,
        "byzantine": 0,
        "rule": "mean",
        "counts": "shards",
        "partition": "dirichlet",
    }
    clear, secure = outcome(**scenario), outcome(**scenario, secure_bucket_size=4)
    assert secure.records[-1].loss == pytest.approx(clear.records[-1].loss, rel=1e-4)


@pytest.mark.parametrize("attack", [{"name": "ipm", "strength": 50}, "nan"])
def test_in_the_lab_the_rule_sees_only_buckets_and_drops_the_spoilt(attack):
    found = outcome(clients=32, secure_bucket_size=4, attack=attack, learning_rate=2.0)
    assert found.weights[-1].count(0) in (4, 8)
    assert found.records[-1].accuracy > 0.85


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clients_per_round": 20}, "one bucket"),
        ({"clients": 15}, "no size"),
        ({"secure_bucket_size": 2}, "3"),
    ],
)
def test_a_scenario_that_cannot_be_secure_is_refused(options, message):
    with pytest.raises(ScenarioError, match=message):
        plan({"clients": 60, "byzantine": 3, "secure_bucket_size": 4, "attack": "ipm"} | options)


def test_a_late_sum_does_not_count_in_the_next_round():
    plan, aggregator = fr.BucketPlan(byzantine=0), fr.Aggregator(0.0, byzantine=0)
    (first, early), (second, late) = plan.deal(range(8)).items()
    assert plan.submit(aggregator, first, 1.0, survivors=early, round=0).accepted
    aggregator.close_round()
    assert not plan.submit(aggregator, second, 1.0, survivors=late, round=0).accepted
    with pytest.raises(TypeError, match="list of ids"):
        plan.deal("hospital")
