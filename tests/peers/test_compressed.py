"""Quantised updates and LoRA adapters, as Flower and NVFlare carry them."""

import numpy as np
import pytest
import torch
from flower_apis import MessageApi, honest
from flwr.app import Array, ArrayRecord, ConfigRecord
from flwr.serverapp.strategy import FedAvg
from nvflare.apis.dxo import DXO, DataKind
from nvflare.apis.fl_context import FLContext
from nvflare.app_common.abstract.fl_model import FLModel, ParamsType
from nvflare.app_common.app_constant import AppConstants
from nvflare.app_common.app_event_type import AppEventType
from nvflare.app_common.utils.fl_model_utils import FLModelUtils
from scipy.stats import ortho_group

from fedrobust.integrations.flower import defend
from fedrobust.integrations.nvflare import RobustAggregator

A, B = "q.lora_A.weight", "q.lora_B.weight"


def encoded(values):
    scale = np.abs(values).max() / 127
    return [np.rint(values / scale).astype("i1"), np.array(scale)]


@pytest.fixture
def floats(rng):
    return rng.normal(1, 0.3, (7, 500))


@pytest.mark.parametrize("has_scale_array", [False, True])
def test_flower_warns_of_codes(api, has_scale_array, floats, caplog):
    strategy = api.robust(byzantine=1)
    api.send(strategy, [np.zeros(500)])
    sent = [encoded(own)[: 1 + has_scale_array] for own in floats]
    api.fit(strategy, [(node, own, 1, 0.0) for node, own in enumerate(sent)])
    assert "Decode each update" in caplog.text


@pytest.mark.parametrize("has_scale_array", [False, True])
def test_a_strategy_that_decodes_gets_no_warning(has_scale_array, floats, caplog):
    class Decoding(FedAvg):
        def aggregate_train(self, server_round, replies):
            for reply in replies:
                codes, *scale = reply.content["arrays"].to_numpy_ndarrays()
                scale = scale[0] if scale else reply.content["m"]["scale"]
                reply.content["arrays"] = ArrayRecord([codes * scale])
            return super().aggregate_train(server_round, replies)

    api = MessageApi()
    strategy = defend(Decoding(), byzantine=1)
    api.send(strategy, [np.zeros(500)])
    replies = [(0, encoded(-50 * floats[0])), *enumerate(map(encoded, floats[1:]), start=1)]
    sent = [(n, own[: 1 + has_scale_array], 1, {"scale": float(own[1])}) for n, own in replies]
    [value], _ = api.fit(strategy, sent)
    assert "Decode each update" not in caplog.text
    assert np.linalg.norm(value - floats[1:].mean(axis=0)) < 0.1 * np.linalg.norm(floats[0])


def test_flower_keeps_the_global_factors_when_nodes_turn_theirs(rng):
    b, a = rng.normal(size=(12, 3)), rng.normal(size=(3, 20))
    strategy = defend(FedAvg(fraction_train=0.0), byzantine=1, low_rank=True)
    strategy.configure_train(1, ArrayRecord({A: Array(a), B: Array(b)}), ConfigRecord(), None)
    replies = list(MessageApi().messages(honest()))
    for node, reply in enumerate(replies):
        turn = ortho_group.rvs(3, random_state=node)
        reply.content["arrays"] = ArrayRecord({A: Array(turn @ a), B: Array(1.01 * b @ turn.T)})
    merged, _ = strategy.aggregate_train(1, replies)
    assert merged[A].numpy() == pytest.approx(a, rel=0.011)
    assert merged[B].numpy() == pytest.approx(b, rel=0.011)


def nvflare_round(model, kind, results, **options):
    """Return the global model after a round, and the sites' verdicts."""
    aggregator = RobustAggregator(**options)
    context = FLContext()
    task = DXO(DataKind.WEIGHTS, model).to_shareable()
    context.set_prop(AppConstants.TRAIN_SHAREABLE, task, private=True, sticky=False)
    aggregator.handle_event(AppEventType.BEFORE_TRAIN_TASK, context)
    for site, params in enumerate(results):
        aggregator.accept_model(FLModel(kind, params, meta={"client_name": f"site-{site}"}))
    old = FLModel(ParamsType.FULL, dict(model))
    return FLModelUtils.update_model(old, aggregator.aggregate_model()).params, aggregator.verdicts


def test_nvflare_warns_of_codes(floats, caplog):
    results = [{"w": encoded(own)[0]} for own in floats]
    nvflare_round({"w": np.zeros(500)}, ParamsType.DIFF, results, byzantine=1)
    assert "Decode each update" in caplog.text


@pytest.mark.parametrize("convert", [np.asarray, torch.tensor])
@pytest.mark.parametrize(
    "fault", [np.full((3, 20), 9.0), np.zeros(20), np.full((3, 20), np.nan), "text"]
)
def test_nvflare_adds_differences_to_the_factors_before_multiplying(fault, convert, rng):
    model = {A: rng.normal(size=(3, 20)), B: rng.normal(size=(12, 3)), "head": np.ones(5)}
    changes = [{key: rng.normal(0, 0.1, own.shape) for key, own in model.items()} for _ in range(7)]
    results = [{key: convert(own) for key, own in change.items()} for change in changes]
    results[0][A] = fault
    start = {key: convert(own) for key, own in model.items()}
    new, verdicts = nvflare_round(start, ParamsType.DIFF, results, byzantine=1, low_rank=True)

    weights = [verdict.weight for verdict in verdicts.values()]
    assert weights[0] == 0
    products = [(model[B] + change[B]) @ (model[A] + change[A]) for change in changes]
    u, values, vt = np.linalg.svd(np.average(products, axis=0, weights=weights))
    assert np.asarray(new[B] @ new[A]) == pytest.approx(u[:, :3] * values[:3] @ vt[:3])
    head = np.average([change["head"] for change in changes], axis=0, weights=weights)
    assert np.asarray(new["head"]) == pytest.approx(1 + head)
