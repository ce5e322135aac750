"""What a strategy's own code is shown, and what becomes of a model that was not judged."""

import json
import math
import pickle

import numpy as np
import pytest
from flower_apis import LegacyApi, MessageApi, honest, model
from flower_jobs import arrays_in, record
from flwr.common import ndarrays_to_parameters as pack
from flwr.common import parameters_to_ndarrays as unpack
from flwr.serverapp.strategy import FedAvg

from fedrobust.integrations.flower import defend, robust_average

pytestmark = pytest.mark.usefixtures("_in_a_flower_run")


def strategy_with(api, average, **options):
    """`average` gets each reply's arrays, count and metrics, and returns the model or None."""

    class Own(api.plain):
        def aggregate_train(self, server_round, replies):
            contents = [reply.content for reply in replies]
            read = [
                (own["arrays"].to_numpy_ndarrays(), own["m"]["num-examples"], own["m"])
                for own in contents
            ]
            arrays = average(read)
            if arrays is None:
                return super().aggregate_train(server_round, replies)
            return record(dict(zip("0123", arrays, strict=False))), None

        def aggregate_fit(self, server_round, results, failures):
            read = [(unpack(r.parameters), r.num_examples, r.metrics) for _, r in results]
            arrays = average(read)
            if arrays is None:
                return super().aggregate_fit(server_round, results, failures)
            return pack(arrays), {}

    return defend(Own(), **{"byzantine": 1, "seed": 0} | options)


def shown(api, replies, **options):
    seen = []
    api.fit(strategy_with(api, seen.extend, **options), replies)
    return seen


def noisy(rng, nodes=9):
    return [(node, [rng.normal(size=500)], 10, 1.0) for node in range(nodes)]


def test_super_gives_the_exact_aggregate_of_the_real_replies(api, rng):
    replies = [*noisy(rng), (9, [rng.normal(0.3, 1, 500)], 900, 1.0)]
    expected, _ = api.fit(api.robust(byzantine=1, seed=0), replies)
    found, _ = api.fit(strategy_with(api, lambda read: None), replies)
    np.testing.assert_array_equal(found, expected)


def test_a_suspect_is_drawn_in_by_twice_what_it_kept(api, rng):
    replies = [*noisy(rng), (9, [rng.normal(0, 1.6, 500)], 10, 1.0)]
    [centre], metrics = api.fit(api.robust(byzantine=1, seed=0), replies)
    factors = [min(1, 2 * 10 * metrics[f"fedrobust/weight/{node}"]) for node in range(10)]
    assert 0 < factors[-1] < 1
    pairs = zip(replies, shown(api, replies), strict=True)
    for factor, ((_, [sent], _, _), ([seen], _, _)) in zip(factors, pairs, strict=True):
        np.testing.assert_allclose(seen, centre + factor * (sent - centre), atol=1e-9)


def test_a_trusted_node_is_shown_as_it_came(api, rng):
    odd = (9, [np.full(500, 50.0)], 10**6, 1e9)
    *_, ([array], count, metrics) = shown(api, [*noisy(rng), odd], trusted=[9])
    assert (array[0], count + 0, metrics["loss"] + 0) == (50, 10**6, 1e9)


@pytest.mark.parametrize("loss", [0.0, -1.0, 1e30, math.inf, 1e-30])
def test_a_far_metric_computes_as_a_usual_one_but_compares_as_it_was_sent(api, rng, loss):
    *_, (_, _, metrics) = shown(api, [*noisy(rng), (9, [rng.normal(size=500)], 10, loss)])
    assert 1 / metrics["loss"] == np.array([metrics["loss"]])[0] == 1
    assert metrics["loss"] == loss
    assert f"{metrics['loss']}" == repr(loss)


def test_the_largest_count_computes_as_the_next_and_the_least_as_it_is(api, rng):
    sent = [1, 200, 300, 400, 10**12]
    replies = [(node, [rng.normal(size=9)], count, 1.0) for node, count in enumerate(sent)]
    assert [count + 0 for _, count, _ in shown(api, replies)] == [1, 200, 300, 400, 400]


def test_partition_0_is_shown_as_it_came(api, rng):
    replies = [(node, *rest, {"loss": 1.0, "part": node}) for node, *rest, _ in noisy(rng)]
    assert [metrics["part"] + 0 for *_, metrics in shown(api, replies)] == list(range(9))


@pytest.mark.parametrize("divisor", [int, np.float64, lambda steps: steps + 1e-9])
def test_a_zero_that_passes_for_an_index_costs_one_round(api, rng, divisor):
    def normalised(read):
        with np.errstate(divide="ignore"):
            return [np.mean([own[0] * (1 / divisor(m["steps"])) for own, _, m in read], axis=0)]

    replies = [(node, *rest, {"loss": 1.0, "steps": node}) for node, *rest, _ in noisy(rng)]
    strategy = strategy_with(api, normalised)
    assert api.fit(strategy, replies)[0] is None
    assert np.abs(api.fit(strategy, replies)[0][0]).max() < 2


def test_a_variance_stays_non_negative_and_a_frozen_leaf_as_it_was(api, rng):
    def arrays(variance=0.0, frozen=1.0):
        return [rng.normal(size=500), np.r_[variance, rng.random(9) / 100], np.full(4, frozen)]

    replies = [(node, arrays(), 10, 1.0) for node in range(9)]
    *_, (seen, _, _) = shown(api, [*replies, (9, arrays(-1e-3, 1.001), 10, 1.0)])
    assert seen[1].min() >= 0
    assert seen[2].tolist() == [1] * 4


def test_a_counter_cannot_carry_an_attack(api, rng):
    replies = [(node, [*own, np.array(50 + node)], 10, 1.0) for node, own, _, _ in noisy(rng)]
    seen = shown(api, [*replies, (9, [rng.normal(size=500), np.array(2**62)], 10, 1.0)])
    assert [int(arrays[1]) for arrays, _, _ in seen] == [*range(50, 59), 54]


def test_an_own_model_from_too_few_replies_is_not_taken(api, caplog):
    strategy = strategy_with(api, lambda read: read[0][0], byzantine=2)
    assert api.fit(strategy, [(9, model(4), 10, 1.0), *honest()[:3]])[0] is None
    assert "cannot be judged as they came" in caplog.text


def top_k(value):
    return [np.arange(0, 50, 5), np.full(10, float(value))]


def dense(indices, values):
    return np.bincount(indices, values, minlength=50)


def test_an_own_average_of_encoded_replies_is_not_taken(api):
    strategy = strategy_with(api, lambda read: [np.mean([dense(*a) for a, _, _ in read], axis=0)])
    api.send(strategy, [np.zeros(50)])
    replies = [(node, top_k(1e6 if node == 4 else 1), 10, 1.0) for node in range(5)]
    assert api.fit(strategy, replies)[0] is None


def test_encoded_replies_are_judged_once_decoded():
    class Decodes(LegacyApi.plain):
        def aggregate_fit(self, server_round, results, failures):
            decoded = {proxy.cid: ([dense(*unpack(r.parameters))], 1) for proxy, r in results}
            return pack(robust_average(self, decoded)), {}

    strategy = defend(Decodes(), byzantine=1)
    LegacyApi().send(strategy, [np.zeros(50)])
    replies = [(node, top_k(1e6 if node == 4 else 1), 10, 1.0) for node in range(5)]
    np.testing.assert_allclose(LegacyApi().fit(strategy, replies)[0][0], dense(*top_k(1)))


def test_a_server_that_never_calls_the_usual_method_is_told_so(api, tmp_path, caplog):
    strategy = api.robust(byzantine=1, log=tmp_path / "log")
    api.send(strategy, model(0))
    if isinstance(api, MessageApi):
        strategy.fraction_evaluate = 0.0
        strategy.configure_evaluate(1, record({"0": np.ones(3)}), {}, None)
    else:
        strategy.evaluate(1, pack(model(5)))
    assert "A round was not defended" in caplog.text
    assert json.loads((tmp_path / "log").read_text().splitlines()[-1])["codes"] == [
        "round_unjudged"
    ]


def test_a_method_that_was_replaced_on_the_object_is_refused():
    strategy = FedAvg()
    strategy.aggregate_train = lambda server_round, replies: (None, None)
    with pytest.raises(ValueError, match="subclass"):
        defend(strategy, byzantine=1)


def test_the_names_of_layers_travel_beside_them(api):
    names = np.array(["w", "steps"])
    replies = [(node, [*arrays, names], count, loss) for node, arrays, count, loss in honest()]
    hostile = (9, [*model(3), np.array(["x", "steps"])], 10, 1.0)
    arrays, metrics = api.fit(api.robust(byzantine=1), [hostile, *replies])
    assert arrays[-1].tolist() == ["w", "steps"]
    assert metrics["fedrobust/rejected"] == 1


class SavesItself(FedAvg):
    def aggregate_train(self, server_round, replies):
        self.saved = pickle.dumps(self)
        return super().aggregate_train(server_round, replies)


def test_a_strategy_may_pickle_itself_in_the_middle_of_a_round():
    api = MessageApi()
    strategy = defend(SavesItself(), byzantine=1)
    replies = [(9, model(1e6), 10, 1.0), *honest()]
    expected, _ = api.fit(strategy, replies)
    found, _ = pickle.loads(strategy.saved).aggregate_train(1, list(api.messages(replies)))
    np.testing.assert_allclose(arrays_in(found)["0"], expected[0])


@pytest.mark.parametrize("forged", [-np.inf, 0.0])
def test_a_mask_survives_in_a_reply_that_is_drawn_in(api, rng, forged):
    def arrays(scale, masked):
        return [rng.normal(0, scale, 500), np.r_[masked, 0, 0, 0]]

    replies = [(node, arrays(1, -np.inf), 10, 1.0) for node in range(9)]
    replies.append((9, arrays(1.6, forged), 10, 1.0))
    *_, (seen, _, _) = shown(api, replies)
    assert not np.array_equal(seen[0], replies[-1][1][0])
    assert np.isfinite(seen[1]).tolist() == [False, True, True, True]
    assert seen[1][0] == -np.inf
