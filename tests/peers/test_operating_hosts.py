"""Observing, excluding and following a job, in each host."""

import json

import numpy as np
import pytest
from flower_apis import MessageApi
from flwr.app import ArrayRecord
from flwr.serverapp.strategy import FedAvg
from nvflare.app_common.abstract.fl_model import FLModel, ParamsType
from secure_network import Network
from threaded_ranks import all_reduced

from fedrobust.integrations.flower import SecureBuckets, defend, robust_average
from fedrobust.integrations.nvflare import RobustAggregator

START = [np.zeros(60, "f4")]


@pytest.fixture
def rows(rng):
    rows = rng.normal(1, 0.2, (7, 60)).astype("f4")
    rows[0] *= -500
    return rows


def replies_of(rows):
    return [(node, [row], 900 if node == 0 else 10, float(node)) for node, row in enumerate(rows)]


def fitted(api, strategy, replies):
    api.send(strategy, START)
    return api.fit(strategy, replies)


@pytest.mark.parametrize("name", ["FedAvg", "FedAdam", "FedAvgM"])
@pytest.mark.parametrize("odd", ["nothing", "NaN", "too few"])
def test_an_observed_strategy_gives_the_same_bits(api, name, odd, rows):
    rows[1, 0] = np.nan if odd == "NaN" else 1
    replies = replies_of(rows[:3] if odd == "too few" else rows)
    seen = []
    plain = api.build(name, START)
    observed = defend(api.build(name, START), byzantine=2, observe=True, on_round=seen.append)
    for _ in range(2):
        [expected], own = fitted(api, plain, replies)
        [found], metrics = fitted(api, observed, replies)
        assert found.tobytes() == expected.tobytes()
        assert metrics["loss"] == own["loss"]
    assert api.evaluate(observed, replies) == api.evaluate(plain, replies)
    assert metrics["fedrobust/kept/0"] == 0
    assert len(seen) == 2
    assert seen[-1] is observed.last
    assert list(map(str, observed.last.suspects)) == ["0"]
    assert observed.last.correction > 1000


def test_observing_raises_no_minimum_until_the_defence_is_on(api, rows):
    strategy = defend(api.plain(), byzantine=2, observe=True)
    name = "min_available_nodes" if isinstance(api, MessageApi) else "min_available_clients"
    assert getattr(strategy, name) == 2
    strategy.configure(observe=False)
    assert getattr(strategy, name) == 5
    [value], _ = fitted(api, strategy, replies_of(rows))
    assert value.mean() == pytest.approx(1, abs=0.1)


class Own(FedAvg):
    def aggregate_train(self, server_round, replies):
        self.seen = [reply.content["arrays"].to_numpy_ndarrays()[0] for reply in replies]
        self.average = robust_average(self, replies)["arrays"].to_numpy_ndarrays()[0]
        return ArrayRecord([np.mean(self.seen, axis=0)]), None


def test_own_code_sees_the_real_replies_while_it_is_observed(rows, tmp_path):
    strategy = defend(Own(), byzantine=2, observe=True, log=tmp_path / "log")
    fitted(MessageApi(), strategy, replies_of(rows))
    assert np.array_equal(strategy.seen, rows)
    assert strategy.average == pytest.approx(np.average(rows, 0, [900] + [10] * 6), rel=1e-5)
    assert len((tmp_path / "log").read_text().splitlines()) == 1


@pytest.mark.parametrize("byzantine", [0, 1])
def test_own_code_never_sees_an_excluded_node(byzantine, rows):
    strategy = defend(Own(), byzantine=byzantine, excluded=["0", 3])
    fitted(MessageApi(), strategy, replies_of(rows))
    assert len(strategy.seen) == 5
    assert sorted(strategy.last.refused) == [0, 3]


def test_excluded_nodes_spend_no_budget_and_stay_out_after_a_restart(api, rows, tmp_path, caplog):
    rows[1:3] += 70
    first = defend(api.plain(), byzantine=1, log=tmp_path / "log")
    first.configure(excluded=[0, 1])
    fitted(api, first, replies_of(rows))
    first.save_history(tmp_path / "history")
    second = defend(api.plain(), byzantine=1, log=tmp_path / "log")
    second.load_history(tmp_path / "history")
    [value], _ = fitted(api, second, replies_of(rows))
    assert value == pytest.approx(rows[3:].mean(axis=0), abs=0.05)
    assert api.evaluate(second, replies_of(rows)) == pytest.approx(4)
    lines = [json.loads(line) for line in (tmp_path / "log").read_text().splitlines()]
    assert [(line["round"], line["restart"]) for line in lines] == [(1, False), (2, True)]
    assert [str(node) for node, _ in lines[1]["refused"]] == ["0", "1"]
    assert "matches no client" not in caplog.text


@pytest.mark.parametrize("change", ["ids", "model"])
def test_a_history_that_serves_no_node_is_reported(api, change, rows, tmp_path, caplog):
    first = defend(api.plain(), byzantine=1)
    api.fit(first, replies_of(rows))
    first.save_history(tmp_path / "history")
    second = defend(api.plain(), byzantine=1)
    second.load_history(tmp_path / "history")
    replies = replies_of(rows[:, :30] if change == "model" else rows)
    api.fit(second, [(node + 50 * (change == "ids"), *rest) for node, *rest in replies])
    assert "matches no client" in caplog.text


def test_a_callback_that_fails_does_not_end_the_job(api, rows, caplog):
    strategy = defend(api.plain(), byzantine=1, on_round=lambda result: 1 / 0)
    [value], _ = fitted(api, strategy, replies_of(rows))
    assert value.mean() == pytest.approx(1, abs=0.1)
    assert "on_round has failed: ZeroDivisionError" in caplog.text


def test_a_void_round_reaches_the_callback(api, rows):
    seen = []
    fitted(api, defend(api.plain(), byzantine=2, on_round=seen.append), replies_of(rows[:2]))
    [result] = seen
    assert result.value is None
    assert [warning.code for warning in result.warnings] == ["round_void"]


@pytest.mark.usefixtures("_in_a_flower_run")
def test_secure_buckets_observe_and_exclude():
    network = Network(range(11, 23), lambda node, model: ([model[0] + (node == 11) * 4], 100))
    seen = []
    workflow = SecureBuckets(byzantine=1, observe=True, seed=0, on_round=seen.append)

    def before(round):
        workflow.configure(observe=round != 2, excluded=[11] if round == 3 else [])

    models = network.train(workflow, 3, before=before)
    assert [float(own[0][0]) for own in models[1:]] == pytest.approx([1 / 3] * 3, abs=1e-2)
    assert seen[0].correction == pytest.approx(1 / 3, abs=1e-2)
    assert (3, 11) not in network.trained
    assert list(workflow.last.refused) == [11]


def nvflare_round(aggregator, rows):
    for site, row in enumerate(rows):
        meta = {"client_name": f"site-{site}", "NUM_STEPS_CURRENT_ROUND": 900 if site == 0 else 10}
        aggregator.accept_model(FLModel(ParamsType.DIFF, {"w": row.copy()}, meta=meta))
    return aggregator.aggregate_model()


def test_nvflare_observes_and_then_acts(rows):
    seen = []
    aggregator = RobustAggregator(byzantine=1, observe=True, on_round=seen.append)
    rows[1, 0] = np.nan
    expected = np.average(rows, 0, [900] + [10] * 6)
    assert nvflare_round(aggregator, rows).params["w"] == pytest.approx(expected, 1e-5, nan_ok=True)
    assert seen == [aggregator.last]
    assert aggregator.last.suspects == ["site-0"]

    rows[2] += 70
    aggregator.configure(observe=False, excluded=["site-0"])
    model = nvflare_round(aggregator, rows)
    assert model.params["w"] == pytest.approx(rows[3:].mean(axis=0), abs=0.05)
    assert model.meta["fedrobust/kept/site-2"] == 0
    assert list(aggregator.last.refused) == aggregator.excluded == ["site-0"]


def test_an_nvflare_job_holds_the_name_of_its_callback(rows, capsys, caplog):
    assert RobustAggregator(byzantine=1, on_round=print).on_round == "builtins:print"
    nvflare_round(RobustAggregator(byzantine=1, on_round="builtins:print"), rows)
    assert "RoundResult(" in capsys.readouterr().out
    assert RobustAggregator(byzantine=1, on_round=lambda result: None).on_round is None
    assert "cannot name this on_round" in caplog.text


@pytest.mark.parametrize("broken", [0, 1, 5])
def test_an_observed_all_reduce_gives_the_plain_mean(broken, rows):
    rows[7 - broken :, 3] = np.nan
    [(mean, reduction)] = all_reduced([[{"w": row} for row in rows]], byzantine=2, observe=True)
    assert mean["w"] == pytest.approx(rows.mean(axis=0), rel=1e-5, nan_ok=True)
    if not broken:
        [(robust, _)] = all_reduced([[{"w": row} for row in rows]], byzantine=2)
        assert reduction.correction == pytest.approx(np.linalg.norm(robust["w"] - mean["w"]), 1e-4)


def test_excluded_ranks_spend_no_budget(rows):
    rows[1] = np.nan
    rows[2] += 70
    seen = []
    options = {"byzantine": 1, "excluded": [0, 1], "on_round": seen.append}
    [(mean, reduction)] = all_reduced([[{"w": row} for row in rows]], **options)
    assert mean["w"] == pytest.approx(rows[3:].mean(axis=0), abs=0.05)
    assert (reduction.suspects, reduction.rejected, len(seen)) == ([2], {}, 7)


def test_clean_steps_have_no_suspects(rng):
    steps = [
        [{"w": rng.normal(0.1, 1, 40) * rng.lognormal(0, 0.15)} for _ in range(5)]
        for _ in range(200)
    ]
    reductions = [reduction for _, reduction in all_reduced(steps, byzantine=1)]
    assert any(own.weights.min() < 0.05 for own in reductions)
    assert not any(own.suspects for own in reductions)
