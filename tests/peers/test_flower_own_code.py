"""What a strategy's own code is shown, and what becomes of a model that was not judged."""

import json
import math
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from flower_apis import LegacyApi, MessageApi, honest, model
from flower_jobs import arrays_in, record
from flwr.common import ndarrays_to_parameters as pack
from flwr.common import parameters_to_ndarrays as unpack
from flwr.serverapp.strategy import FedAvg, FedProx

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


def test_a_floor_under_a_false_divisor_costs_one_round(api):
    def nova(read):
        return [np.mean([5 * own[0] / max(said["steps"], 1e-12) for own, _, said in read], axis=0)]

    strategy = strategy_with(api, nova)
    replies = [
        (node, [np.ones(9)], 10, {"loss": 1.0, "steps": 5.0 * (node > 0)}) for node in range(6)
    ]
    assert api.fit(strategy, replies)[0] is None
    np.testing.assert_allclose(api.fit(strategy, replies)[0], 1)


def test_a_model_that_was_changed_in_place_unjudged_is_put_back():
    class InPlace(FedAvg):
        def aggregate_train(self, server_round, replies):
            sent["0"] = record({"0": np.full(20, 1e6)})["0"]
            return sent, None

    sent = record({"0": np.zeros(20)})
    strategy = defend(InPlace(fraction_train=0.0), byzantine=1)
    strategy.configure_train(1, sent, None, None)
    top_k = [(node, [np.arange(5), np.ones(5)], 10, 1.0) for node in range(6)]
    assert MessageApi().fit(strategy, top_k)[0] is None
    assert not sent["0"].numpy().any()


def test_a_loop_that_calls_none_of_our_methods_is_reported():
    class OwnLoop(FedAvg):
        def start(self):
            return SimpleNamespace(arrays=record({"0": np.ones(2)}))

    strategy = defend(OwnLoop(), byzantine=1)
    strategy.start()
    assert [own.code for own in strategy.last.warnings] == ["round_unjudged"]


def test_a_round_that_is_averaged_twice_is_reported_once():
    class Twice(FedAvg):
        def aggregate_train(self, server_round, replies):
            robust_average(self, replies)
            return super().aggregate_train(server_round, replies)

    results = []
    MessageApi().fit(defend(Twice(), byzantine=1, on_round=results.append), honest())
    assert len(results) == 1


def test_a_base_behind_one_of_flowers_gets_every_reply_and_its_own_arguments():
    class Counting(FedAvg):
        def aggregate_train(self, server_round, replies, note):
            return *super().aggregate_train(server_round, replies), (note, len(replies))

    class Both(FedProx, Counting):
        strategy = "a label"

    replies = list(MessageApi().messages(honest()))
    assert defend(Both(), byzantine=1).aggregate_train(1, replies, note="x")[2] == ("x", 5)


def test_code_that_fails_on_a_thin_round_does_not_end_the_job(api):
    strategy = strategy_with(api, lambda read: read[2][0], byzantine=2)
    assert api.fit(strategy, honest()[:2])[0] is None


def test_a_node_cannot_vouch_for_itself_under_a_new_id():
    seen = []
    strategy = strategy_with(MessageApi(), seen.extend)
    strategy.fraction_train = 0.0
    for step, hostile in enumerate((90, 91), start=1):
        grid = SimpleNamespace(get_node_ids=[1, 2, hostile].copy)
        strategy.configure_train(step, record({"0": np.zeros(4)}), None, grid)
        replies = [(step, [np.ones(4)], 1, 1.0), (hostile, [np.full(4, 1e6)], 1, 1.0)]
        MessageApi().fit(strategy, replies)
    assert [arrays[0].max() for arrays, _, _ in seen] == [1, 1]
