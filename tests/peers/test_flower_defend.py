import json
import pickle
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from flower_apis import OK, LegacyApi, MessageApi, as_bytes, honest, model
from flwr.app import ArrayRecord, ConfigRecord
from flwr.common import EvaluateRes, Parameters, parameters_to_ndarrays
from flwr.serverapp.strategy import FedAdam, FedAvg
from flwr.supercore.task_identity import TaskIdentity
from hypothesis import given
from hypothesis import strategies as st

from fedrobust.integrations.flower import LegacyRobustStrategy, RobustStrategy, defend

STEPS = {
    "FedAvg": {},
    "FedAdam": {"tau": 0.1},
    "FedYogi": {},
    "FedAdagrad": {"tau": 0.1},
    "FedAvgM": {"server_momentum": 0.9, "server_learning_rate": 0.5},
    "FedProx": {"proximal_mu": 0.1},
}


def trained(api, strategy, intruders=(), rounds=3):
    rng, weights = np.random.default_rng(0), np.zeros(40)
    for _ in range(rounds):
        api.send(strategy, [weights])
        replies = [(n, [weights + rng.normal(1, 0.1, 40)], 10, float(n)) for n in range(1, 6)]
        [weights], metrics = api.fit(strategy, [*replies, *intruders])
    return weights, metrics


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("arrays", [[np.full(40, 1e9)], [np.ones(3)], None])
def test_a_strategy_takes_its_own_step_from_the_honest_mean(api, name, arrays):
    plain, inner = (api.build(name, [np.zeros(40)], **STEPS[name]) for _ in range(2))
    rule = "filter" if arrays and arrays[0].size == 40 else "mean"
    defended = defend(inner, byzantine=1, rule=rule, history=False)
    weights, metrics = trained(api, defended, [(9, arrays, 10, 3.0)])
    assert weights == pytest.approx(trained(api, plain)[0])
    assert metrics["loss"] == pytest.approx(3)
    assert isinstance(defended, type(plain))
    assert api.evaluate(defended, honest()) == pytest.approx(1)


def test_inheriting_from_both_keeps_adam():
    class RobustAdam(RobustStrategy, FedAdam):
        pass

    ours, theirs = (trained(MessageApi(), s)[0] for s in (RobustAdam(byzantine=0), FedAdam()))
    assert ours == pytest.approx(theirs)


@pytest.mark.parametrize("name", ["Krum", "FedMedian", "FedXgbBagging"])
def test_a_strategy_without_a_mean_is_refused(api, name):
    with pytest.raises(ValueError, match=name):
        defend(getattr(api.strategies, name)(), byzantine=1)


def test_an_error_counts_as_a_rejection(api):
    (weights, _), metrics = api.fit(api.robust(byzantine=2), [*honest()[:4], (9, None, 0, 0)])
    assert metrics["fedrobust/rejected"] == 1
    assert 1 <= weights[0, 0] <= 4


def test_a_fraction_waits_for_the_nodes_and_never_comes_to_nothing(api, monkeypatch):
    assert api.fit(api.robust(byzantine=0.2), honest()[:2])[0] is None
    assert RobustStrategy(byzantine=0).min_train_nodes == 1
    for name in ("_task_id", "_run_id", "_node_id"):
        monkeypatch.setattr(TaskIdentity, name, 1)
    connected = iter([[], *[list(range(10))] * 5])
    grid = SimpleNamespace(get_node_ids=lambda: next(connected))
    strategy = RobustStrategy(byzantine=0.2)
    assert len(strategy.configure_train(1, ArrayRecord(model(0)), ConfigRecord(), grid)) == 10


VALUES = st.floats() | st.integers(-(2**63), 2**63) | st.lists(st.floats(), max_size=2)
METRICS = st.dictionaries(st.sampled_from(["loss", "auc", "other"]), VALUES)
ARRAYS = st.none() | st.lists(
    st.binary(max_size=20)
    | st.sampled_from([*model(3e38), *model(np.nan), np.array(["a"]), np.ones((2, 3), ">c16")])
    | st.integers(0, 150).map(lambda size: as_bytes(model(1)[0])[:size]),
    max_size=3,
)


@pytest.mark.parametrize("api", [MessageApi(), LegacyApi()], ids=["message", "legacy"])
@given(arrays=ARRAYS | st.just(model(2)), count=VALUES | st.just(10), metrics=METRICS)
def test_no_reply_raises(api, arrays, count, metrics):
    strategy = defend(api.build("FedAvg", model(0)), byzantine=1)
    api.send(strategy, model(0))
    usual = [
        (n, own, 10, {"loss": 1.0} | ({"auc": 0.5} if n % 2 else {})) for n, own, *_ in honest()
    ]
    (weights, _), found = api.fit(strategy, [(0, arrays, count, metrics), *usual])
    assert np.abs(weights).max() < 10
    assert "loss" in found
    loss = metrics.get("loss", np.nan)
    assert api.evaluate(strategy, [(0, arrays, count, loss), *honest()]) is not None


def test_honest_metrics_equal_fedavgs(api):
    replies = [(n, model(n), count, n / 7) for n, count in enumerate([9000, 250, 250, 1, 0], 1)]
    assert api.evaluate(api.robust(byzantine=1), replies) == api.evaluate(api.plain(), replies)


def test_a_metric_that_is_nan_costs_no_other():
    sites = [(0.1, 0.8)] * 7 + [(0.9, np.nan)] * 3
    results = [(None, EvaluateRes(OK, loss, 100, {"auc": auc})) for loss, auc in sites]
    loss, _ = LegacyRobustStrategy(byzantine=0).aggregate_evaluate(1, results, [])
    assert loss == pytest.approx(0.34)


def test_the_servers_model_decides_the_shapes(api):
    strategy = api.robust(byzantine=1)
    api.send(strategy, [np.zeros(10)])
    replies = [(node, [np.ones(9 + (node > 3))], 1, 0.0) for node in range(7)]
    assert api.fit(strategy, replies)[0][0].shape == (10,)


@pytest.mark.parametrize("junk", [b"junk", np.ones(7), np.full((2, 3), 1e30, "f4")])
def test_no_single_client_chooses_the_first_model(junk):
    def client(first):
        offer = SimpleNamespace(parameters=Parameters([*map(as_bytes, [first, model(0)[1]])], ""))
        return SimpleNamespace(get_parameters=lambda *_, **__: offer)

    clients = [client(junk), client(model(1)[0]), client(model(2)[0])]
    strategy = LegacyRobustStrategy(byzantine=1)
    start = strategy.initialize_parameters(SimpleNamespace(sample=lambda size: clients[:size]))
    assert parameters_to_ndarrays(start)[0].tolist() == model(2)[0].tolist()


@pytest.mark.parametrize("kind", ["ServerSideFixed", "ServerSideAdaptive", "ClientSideFixed"])
@pytest.mark.parametrize("arrays", [[np.ones(3)], [np.zeros(40)], [np.full(40, np.nan)], None])
def test_a_privacy_wrapper_sees_only_screened_replies(api, kind, arrays):
    clipping = {"initial_clipping_norm" if "Adaptive" in kind else "clipping_norm": 100.0}
    wrapper = getattr(api.strategies, f"DifferentialPrivacy{kind}Clipping")(
        api.build("FedAvg", [np.zeros(40)]), noise_multiplier=0, num_sampled_clients=6, **clipping
    )
    weights, metrics = trained(api, defend(wrapper, byzantine=1), [(9, arrays, 10, 0.0)], rounds=1)
    assert weights == pytest.approx(np.ones(40), abs=0.2)
    assert sum(key.startswith("fedrobust/weight") for key in metrics) == 6


def test_history_survives_a_file_and_a_pickle(api, tmp_path):
    first, restored, blank = (defend(api.plain(), byzantine=1, seed=0) for _ in range(3))
    trained(api, first, [(9, [np.full(40, 2.0)], 10, 0.0)])
    first.save_history(tmp_path / "history")
    restored.load_history(tmp_path / "history")
    first.fit_metrics_aggregation_fn = None
    strategies = first, restored, pickle.loads(pickle.dumps(first)), blank
    one, *same, other = (trained(api, strategy, rounds=1)[0].tolist() for strategy in strategies)
    assert same == [one, one]
    assert other != one


def test_a_stored_history_opens():
    stored, blank = (defend(FedAvg(), byzantine=1) for _ in range(2))
    stored.load_history(Path(__file__).parents[1] / "samples" / "history-4.zip")
    weights = [trained(MessageApi(), strategy, rounds=1)[0] for strategy in (stored, blank)]
    assert weights[0] != pytest.approx(weights[1])


def test_trust_a_reference_the_log_and_warnings_said_once(api, tmp_path, caplog):
    rounds = []

    def reference(server_round, arrays):
        rounds.append(server_round)
        return [np.full(40, np.nan)]

    strategy = api.robust(byzantine=1, trusted=[9], reference=reference, log=tmp_path / "job.jsonl")
    _, metrics = trained(api, strategy, [(9, [np.full(40, 50.0)], 50, 0.0)])
    assert metrics["fedrobust/weight/9"] >= 0.5
    assert rounds == [1, 1, 1]
    assert caplog.text.count("The reference holds NaN") == 1
    entries = [json.loads(line) for line in (tmp_path / "job.jsonl").read_text().splitlines()]
    assert [len(entry["warnings"]) for entry in entries] == [1, 1, 1]


def test_a_void_round_gives_the_true_reason(api, caplog):
    assert api.fit(api.robust(byzantine=1), honest(count=0))[0] is None
    assert "the count must be positive" in caplog.text
    assert "NoneType" not in caplog.text
