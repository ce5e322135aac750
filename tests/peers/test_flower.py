import io
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, Metadata, MetricRecord, RecordDict
from flwr.common import (
    Code,
    EvaluateRes,
    FitRes,
    Parameters,
    Status,
    ndarrays_to_parameters,
    parameters_to_ndarrays,
)
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp.strategy import FedAvg

import fedrobust as fr
from fedrobust.integrations.flower import LegacyRobustStrategy, RobustStrategy

OK = Status(Code.OK, "")


def model(value):
    return [np.full((2, 3), value, np.float32), np.array(2**60 + 1)]


def as_bytes(array):
    return array if isinstance(array, bytes) else ndarrays_to_parameters([array]).tensors[0]


def zipped():
    np.savez(buffer := io.BytesIO(), a=np.ones(2))
    return buffer.getvalue()


class MessageApi:
    robust, plain = RobustStrategy, FedAvg

    def send(self, strategy, arrays):
        strategy.fraction_train = 0.0
        strategy.configure_train(1, ArrayRecord(arrays), ConfigRecord(), None)

    def messages(self, replies):
        for node, arrays, count, loss in replies:
            record = {
                str(i): Array("", (), "numpy.ndarray", as_bytes(a)) for i, a in enumerate(arrays)
            }
            metrics = MetricRecord({"num-examples": count, "loss": loss})
            metadata = Metadata(1, "", node, 0, "", "", 0.0, 1e9, "train")
            yield Message(
                RecordDict({"arrays": ArrayRecord(record), "m": metrics}), metadata=metadata
            )

    def fit(self, strategy, replies):
        arrays, metrics = strategy.aggregate_train(1, list(self.messages(replies)))
        return arrays and arrays.to_numpy_ndarrays(), metrics

    def evaluate(self, strategy, replies):
        return strategy.aggregate_evaluate(1, list(self.messages(replies)))["loss"]


class LegacyApi:
    robust, plain = LegacyRobustStrategy, LegacyFedAvg

    def send(self, strategy, arrays):
        manager = SimpleNamespace(num_available=lambda: 0, sample=lambda **_: [])
        strategy.configure_fit(1, ndarrays_to_parameters(arrays), manager)

    def fit(self, strategy, replies):
        strategy.fit_metrics_aggregation_fn = lambda pairs: {
            "loss": np.average([m["loss"] for _, m in pairs], weights=[count for count, _ in pairs])
        }
        results = [
            (
                SimpleNamespace(cid=str(node)),
                FitRes(OK, Parameters([*map(as_bytes, a)], ""), n, {"loss": x}),
            )
            for node, a, n, x in replies
        ]
        parameters, metrics = strategy.aggregate_fit(1, results, [])
        return parameters and parameters_to_ndarrays(parameters), metrics

    def evaluate(self, strategy, replies):
        results = [
            (SimpleNamespace(cid=str(c)), EvaluateRes(OK, x, n, {})) for c, _, n, x in replies
        ]
        return strategy.aggregate_evaluate(1, results, [])[0]


@pytest.fixture(params=[MessageApi(), LegacyApi()], ids=["message", "legacy"])
def api(request):
    return request.param


def honest(count=10):
    return [(node, model(node), count, 1.0) for node in range(1, 6)]


def test_no_budget_gives_fedavg(api):
    replies = [(node, model(node)[:1], node**2, float(node)) for node in range(1, 6)]
    (ours, our_metrics), (theirs, metrics) = (
        api.fit(s, replies) for s in (api.robust(byzantine=0), api.plain())
    )
    assert ours[0] == pytest.approx(theirs[0])
    assert our_metrics["loss"] == pytest.approx(metrics["loss"])


@pytest.mark.parametrize("knows_model", [False, True])
@pytest.mark.parametrize(
    ("arrays", "count"),
    [
        (model(np.nan), 10),
        (model(3)[:1], 10),
        ([np.ones(3), np.array(1)], 10),
        ([b"junk", np.array(1)], 10),
        ([b"", b""], 10),
        ([zipped(), np.array(1)], 10),
        ([], 10),
        (model(3), -4),
    ],
)
def test_one_malformed_reply_is_rejected(api, knows_model, arrays, count):
    strategy = api.robust(byzantine=1, rule="mean")
    if knows_model:
        api.send(strategy, model(0))
    (weights, steps), metrics = api.fit(strategy, [(9, arrays, count, 99.0), *honest()])
    assert (weights.dtype, steps.dtype, steps) == (np.float32, np.int64, 2**60 + 1)
    assert weights == pytest.approx(model(3)[0])
    assert (metrics["fedrobust/rejected"], metrics["fedrobust/weight/9"]) == (1, 0)
    assert metrics["fedrobust/rejected/9"]
    assert (metrics["fedrobust/weight/1"], metrics["loss"]) == pytest.approx((0.2, 1))


@pytest.mark.parametrize(("loss", "mean"), [(7.0, 2), (float("nan"), 1)])
def test_a_claimed_count_is_capped_in_the_metrics_too(api, loss, mean):
    strategy, replies = (
        api.robust(byzantine=1, rule="mean"),
        [(9, model(9), 10**18, loss), *honest()],
    )
    (weights, _), metrics = api.fit(strategy, replies)
    assert (weights[0, 0], metrics["loss"]) == pytest.approx((4, mean))
    assert api.evaluate(strategy, replies) == pytest.approx(mean)


def test_side_metrics_do_not_cost_nodes_their_loss():
    sides = [{"auc": float("nan"), f"own {node}": 1} for node in range(4)] + [{"auc": 0.5}]
    results = [(None, EvaluateRes(OK, float(loss), 1, side)) for loss, side in enumerate(sides)]
    assert LegacyRobustStrategy(byzantine=1).aggregate_evaluate(1, results, [])[0] == 2


def test_too_few_evaluations_weigh_alike(api):
    replies = [(1, [], 10**18, 0.0), (2, [], 10**18, 0.0), (3, [], 5, 3.0)]
    assert api.evaluate(api.robust(byzantine=2), replies) == pytest.approx(1)


def test_the_change_from_the_global_model_is_aggregated(api):
    strategy = api.robust(byzantine=1, rule="clip+mean")
    api.send(strategy, model(100))
    replies = [(node, model(100 + change), 1, 0.0) for node, change in enumerate([1, 1, 1, -50], 1)]
    assert api.fit(strategy, replies)[0][0] == pytest.approx(model(100.5)[0])


def test_history_is_kept_by_node(api, rng):
    strategies = [api.robust(byzantine=4, history=on) for on in (True, False)]
    for _ in range(15):
        rows = rng.standard_normal((20, 200))
        rows[:4] = rows[4:].mean(axis=0) + 0.4
        replies = [(int(node) + 1, [rows[node]], 1, 0.0) for node in rng.permutation(20)]
        remembering, forgetful = (api.fit(s, replies)[1]["fedrobust/weight/1"] for s in strategies)
    assert remembering < 0.75 * forgetful


def test_too_few_replies_keep_the_model_and_the_next_round_works(api):
    strategy = api.robust(byzantine=2, fraction_evaluate=0.25)
    assert strategy.fraction_evaluate == 0.25
    assert api.fit(strategy, honest()[:4])[0] is None
    assert api.fit(strategy, honest())[0][0] == pytest.approx(model(3)[0])


def test_the_example_app_on_flowers_runtime():
    command = [sys.executable, "-m", "simulations.flower_app"]
    run = subprocess.run(
        command,
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=240,
        check=True,
    )
    found = dict(re.findall(r"^(\w+): ([\d.]+)%$", run.stdout, re.M))
    assert float(found["FedAvg"]) < 50
    assert float(found["RobustStrategy"]) > 90


def test_a_users_rule_keeps_its_state_and_sees_node_ids(api):
    class InTurn(fr.rules.Rule):
        def combine(self, round, state):
            node = (state or 0) + 1
            return fr.rules.Decision(np.array(round.ids, int) == node, state=node)

    strategy = api.robust(byzantine=1, rule=InTurn())
    replies = [(node, model(10 * node), 1, 0.0) for node in (3, 1, 2)]
    assert [api.fit(strategy, replies)[0][0][0, 0] for _ in range(3)] == [10, 20, 30]


@pytest.mark.parametrize("rule", ["filter", "clip+mean"])
def test_a_model_stays_valid_and_keeps_its_mask(api, rule, rng):
    def arrays(noise):
        variance = np.r_[1e-4, 100 + noise * rng.random(15)]
        return [noise * rng.normal(size=50), variance, np.array([0, -np.inf])]

    strategy, replies = (
        api.robust(byzantine=1, rule=rule),
        [(n, arrays(1), 1, 0.0) for n in range(7)],
    )
    api.send(strategy, arrays(0))
    replies[0][1][1][0] = -0.1
    _, variance, mask = api.fit(strategy, replies)[0]
    assert (variance[0], mask.tolist()) == (1e-4, [0, -np.inf])


def test_a_wide_array_hides_no_attacker(api, rng):
    replies = [(n, [rng.normal(size=200), 1e5 * rng.normal(size=8)], 1, 0.0) for n in range(7)]
    replies[0][1][0] += 5
    assert api.fit(api.robust(byzantine=1), replies)[1]["fedrobust/weight/0"] < 0.01


def test_adapters_are_merged_as_products(rng):
    b, a = rng.normal(size=(4, 2)), rng.normal(size=(2, 5))
    strategy = RobustStrategy(byzantine=1, low_rank=True, fraction_train=0.0)

    def record(sign):
        return ArrayRecord({"lora_A": Array(sign * a), "lora_B": Array(sign * b)})

    strategy.configure_train(1, record(1), ConfigRecord(), None)
    replies = list(MessageApi().messages(honest()[:4]))
    for sign, reply in zip([1, -1, 1, -1], replies, strict=True):
        reply.content["arrays"] = record(sign)
    merged, _ = strategy.aggregate_train(1, replies)
    assert merged["lora_B"].numpy() @ merged["lora_A"].numpy() == pytest.approx(b @ a)
