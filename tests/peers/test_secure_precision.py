"""What the secure sums round away, and what their scales tell the members."""

import numpy as np
import pytest
from flwr.common.secure_aggregation.secaggplus_constants import Key, Stage
from secure_network import Network

from fedrobust.integrations.flower import SecureBuckets
from fedrobust.integrations.flower._secure_scales import MaxWeights, Ranges

pytestmark = pytest.mark.usefixtures("_in_a_flower_run")
NODES = [11, 12, 13]
WEIGHTS = np.random.default_rng(0).normal(0, 0.05, 50).astype("f4")


def grows(node, model):
    return [array * np.float32(1 + node / 1200) for array in model], 100


def three(**options):
    return SecureBuckets(byzantine=0, bucket_size=3, **options)


@pytest.mark.parametrize(
    ("large", "sums"), [([100], 1), ([200], 2), ([1e5, 0.01], 2), ([1e12, 1e5], 3)]
)
def test_each_value_keeps_its_precision(large, sums, caplog):
    network, large = Network(NODES, grows), np.float32(large)
    *_, (weights, found) = network.train(three(), 2, start=[WEIGHTS, large])
    tolerance = 5e-4 if sums == 1 else 2e-5
    assert weights == pytest.approx(WEIGHTS * 1.01**2, abs=tolerance)
    assert found == pytest.approx(large * 1.01**2, rel=1e-5, abs=tolerance)
    assert network.trained.count((2, 11)) == sums
    assert (f"train {sums} times" in caplog.text) == (sums > 1)


def test_a_weight_that_outgrows_its_sum_is_not_read_from_a_far_coarser_one(caplog):
    network = Network(NODES, lambda node, model: ([np.float32([200]), model[1]], 1000))
    models = network.train(three(), 4, start=[np.float32(0), np.float32(1e12)])
    assert {round(float(model[0][0]), 2) for model in models} == {0, 200}
    assert "exceed what its secure sum could hold" in caplog.text


def test_all_of_a_rounds_sums_hold_the_same_members():
    def tamper(node, stage, reply):
        is_second = stage == Stage.COLLECT_MASKED_VECTORS and network.trained.count((1, 11)) == 2
        return None if node == 11 and is_second else reply

    network = Network(range(11, 15), grows, tamper=tamper)
    network.train(SecureBuckets(byzantine=0, least_survivors=3), 1, start=[WEIGHTS, 1e5])
    assert network.sums == {1: {frozenset(range(11, 15))}}


@pytest.mark.parametrize(
    ("options", "count", "last", "warning"),
    [
        ({"clipping_range": 2e5}, 100, 1e5, "steps of over"),
        ({}, 1, 1.0, "steps of over"),
        ({}, 100, 2e-5, "rounds array 1 away"),
        ({}, 100, np.finfo("f4").min, "Array 1 is a counter or a mask"),
    ],
)
def test_what_one_sum_rounds_away_is_told(options, count, last, warning, caplog):
    network = Network(NODES, lambda node, model: (model, count))
    network.train(three(**options), 1, start=[WEIGHTS, np.float32(last)])
    assert warning in caplog.text
    assert len(network.trained) == len(NODES)


def counting(counts):
    return Network(NODES, lambda node, model: ([model[0] + node / 100], counts[node - 11]))


def test_what_members_are_told_does_not_depend_on_the_largest_count():
    def told(largest):
        network = counting([300, 310, largest])
        network.train(three(), 2)
        return [own for _, node, own in network.told if node == 11]

    assert told(437) == told(5000)


def test_a_count_far_above_the_rest_loses_no_round_and_is_told_only_roughly(caplog):
    network = counting(counts := [2, 2, 900])
    *_, [model] = network.train(three(), 3)
    assert model == pytest.approx(3 * np.average(NODES, weights=counts) / 100, abs=1e-4)
    assert {own[Key.MAX_WEIGHT] for *_, own in network.told} == {1000}
    assert "a max_weight of its own" in caplog.text


def test_a_max_weight_tells_only_a_band_of_counts():
    def told(counts, needed):
        weights = MaxWeights(None, attackers=0)
        weights.adapt({"a": counts}, {"a": needed})
        return weights.of("a")

    assert {told([count] * 3, 0) for count in range(126, 500)} == {1000}
    assert {told([9, 9, count], np.inf) for count in range(1001, 16000, 50)} == {16000}


def test_attackers_alone_move_neither_the_ranges_nor_the_others_max_weight():
    ranges, weights = Ranges(None, attackers=1), MaxWeights(None, attackers=1)
    for honest in [], ["a", "b"]:
        ranges.adapt([{1.0} for _ in honest] + [{1.0, 2.0**20, 2.0**40}])
        counts = {name: [300] * 3 for name in honest} | {"spoilt": [1e9] * 3}
        weights.adapt(counts, dict.fromkeys(counts, np.inf))
        assert (ranges.covering({1.0}), weights.of("a")) == ([8], 1000)
