"""Flower's own workflow and client mod, with a grid that delivers in this process."""

import numpy as np
import pytest
from flwr.app import ConfigRecord, Context, Error, Message, RecordDict
from flwr.client import ClientApp, NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.common import ndarrays_to_parameters
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_CONFIGS, Key, Stage
from flwr.compat.common import recorddict_compat as compat
from flwr.server import LegacyContext, ServerConfig
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.strategy import FedAdam, FedAvg, Krum
from flwr.server.workflow import SecAggPlusWorkflow

from fedrobust.integrations.flower import SecureBuckets, defend

pytestmark = pytest.mark.usefixtures("_in_a_flower_run")
NODES = list(range(11, 23))
UPDATES = {node: np.random.default_rng(node).normal(1, 0.1, 50).astype("f4") for node in NODES}
HONEST_MEAN = np.average(list(UPDATES.values()), axis=0, weights=NODES)


class Grid:
    """`tamper(node, stage, reply)` may change a reply, or return None to lose it."""

    def __init__(self, sent=None, tamper=lambda node, stage, reply: reply, nodes=NODES, last=3):
        self.tamper, self.received, self.stages = tamper, [], []
        self.contexts = {node: Context(1, node, {}, RecordDict(), {}) for node in nodes}

        class Client(NumPyClient):
            def __init__(self, node):
                self.node = node

            def fit(self, parameters, config):
                values, count = (sent or {}).get(self.node, (UPDATES[self.node], self.node))
                return [values, np.array(last)], count, {"loss": 1.0}

        self.app = ClientApp(lambda context: Client(context.node_id).to_client(), [secaggplus_mod])

    def send_and_receive(self, messages, timeout=None):
        replies = []
        for message in messages:
            node = message.metadata.dst_node_id
            stage = message.content[RECORD_KEY_CONFIGS][Key.STAGE]
            self.stages.append((node, stage))
            message.content = RecordDict({k: type(v)(dict(v)) for k, v in message.content.items()})
            reply = self.tamper(node, stage, self.app(message, self.contexts[node]))
            if reply is not None:
                replies.append(reply)
        self.received += replies
        return replies


def trained(workflow, grid, kind=FedAvg, rounds=1, defended=False, last=0, **options):
    start = ndarrays_to_parameters([np.zeros(50, "f4"), np.array(last)])
    strategy = kind(initial_parameters=start, fraction_evaluate=0, **options)
    strategy = defend(strategy, byzantine=1) if defended else strategy
    context = LegacyContext(Context(1, 1, {}, RecordDict(), {}), ServerConfig(rounds), strategy)
    for node in grid.contexts:
        context.client_manager.register(GridClientProxy(node, grid, run_id=1))
    context.state["parameters"] = compat.parameters_to_arrayrecord(start, keep_input=True)
    for round in range(1, rounds + 1):
        context.state["config"] = ConfigRecord({"current_round": round})
        workflow(grid, context)
    metrics = {key: own[-1][1] for key, own in context.history.metrics_distributed_fit.items()}
    return context.state["parameters"].to_numpy_ndarrays(), metrics


@pytest.mark.parametrize(("rounds", "tolerance"), [(1, 2e-4), (2, 5e-6)])
def test_without_a_budget_it_is_the_weighted_mean(rounds, tolerance):
    (weights, steps), _ = trained(SecureBuckets(byzantine=0), Grid(), rounds=rounds)
    assert weights == pytest.approx(HONEST_MEAN, abs=tolerance)
    assert steps == pytest.approx(3)


def test_the_strategy_keeps_its_own_step():
    ours, theirs = (
        trained(workflow, Grid(), FedAdam, rounds=2, tau=0.1)[0][0]
        for workflow in (SecureBuckets(byzantine=0), SecAggPlusWorkflow(1.0, 0.75, max_weight=30))
    )
    assert ours == pytest.approx(theirs, abs=1e-4)
    assert ours.max() < 0.5


def test_no_single_update_reaches_the_server():
    trained(SecureBuckets(byzantine=1), grid := Grid())
    masked = 0
    for reply in grid.received:
        assert not any(len(own) for own in reply.content.array_records.values())
        for data in reply.content[RECORD_KEY_CONFIGS].get(Key.MASKED_PARAMETERS, [])[1:2]:
            values = np.frombuffer(data[-400:], np.int64)
            assert abs(np.corrcoef(values, UPDATES[reply.metadata.src_node_id])[0, 1]) < 0.7
            masked += 1
    assert masked == len(NODES)


def garbled(stage):
    def tamper(node, now, reply):
        if (node, now) == (11, stage):
            reply.content[RECORD_KEY_CONFIGS].clear()
        return reply

    return {"tamper": tamper}


def lying_in_the_mask(node, stage, reply):
    if (node, stage) == (11, Stage.COLLECT_MASKED_VECTORS):
        tensors = reply.content[RECORD_KEY_CONFIGS][Key.MASKED_PARAMETERS]
        tensors[0] = tensors[0][:-8] + np.int64(12345).tobytes()
    return reply


@pytest.mark.parametrize(
    "fault",
    [
        {"sent": {11: (np.full(50, -7.0), 11)}},
        {"sent": {11: (np.full(50, -7.0), 10**9)}},
        {"sent": {11: (np.ones(3), 11)}},
        {"tamper": lying_in_the_mask},
        *map(garbled, Stage.all()),
    ],
)
def test_an_attacker_spoils_its_own_bucket_alone(fault):
    (weights, _), _ = trained(SecureBuckets(byzantine=1, bucket_size=3), Grid(**fault))
    assert weights == pytest.approx(HONEST_MEAN, abs=0.15)


@pytest.mark.parametrize(("lost", "is_unmasked"), [(1, True), (2, False)])
def test_a_bucket_with_too_few_survivors_is_never_unmasked(lost, is_unmasked):
    twin = SecureBuckets(byzantine=0, seed=0)._plan.deal(map(str, NODES))
    members = [int(node) for node in twin["bucket 1"]]

    def tamper(node, stage, reply):
        is_lost = node in members[:lost] and stage == Stage.COLLECT_MASKED_VECTORS
        return Message(Error(0, "gone"), metadata=reply.metadata) if is_lost else reply

    (weights, _), metrics = trained(SecureBuckets(byzantine=0, seed=0), grid := Grid(tamper=tamper))
    counted = [node for node in NODES if node not in (members[:lost] if is_unmasked else members)]
    expected = np.average([UPDATES[node] for node in counted], axis=0, weights=counted)
    assert weights == pytest.approx(expected, abs=2e-4)
    assert ((members[-1], Stage.UNMASK) in grid.stages) == is_unmasked
    assert ("fedrobust/absent/bucket 1" in metrics) != is_unmasked


def test_values_are_never_cut_off_in_silence(caplog):
    sent = {node: (100 * update, 5000) for node, update in UPDATES.items()}
    (weights, _), _ = trained(SecureBuckets(byzantine=1), Grid(sent), rounds=1)
    assert not weights.any()
    assert "exceed what its secure sum could hold" in caplog.text
    (weights, _), _ = trained(SecureBuckets(byzantine=1), Grid(sent), rounds=6)
    assert weights == pytest.approx(100 * HONEST_MEAN, abs=15)


def test_a_sample_holds_whole_buckets():
    trained(SecureBuckets(byzantine=0, seed=0), grid := Grid(), fraction_fit=0.25)
    twin = SecureBuckets(byzantine=0, seed=0)._plan.deal(map(str, NODES))
    assert {str(node) for node, _ in grid.stages} in map(set, twin.values())


@pytest.mark.parametrize(
    ("workflow", "options", "message"),
    [
        (SecureBuckets(byzantine=1, bucket_size=6), {}, "bucket_size of 3 to 4"),
        (SecureBuckets(byzantine=1), {"kind": Krum}, "robust rule of its own"),
        (SecureBuckets(byzantine=1), {"defended": True}, "defended already"),
    ],
)
def test_what_cannot_work_is_refused_before_any_node_trains(workflow, options, message):
    grid = Grid()
    with pytest.raises(ValueError, match=message):
        trained(workflow, grid, **options)
    assert not grid.stages


def test_a_defended_strategy_refuses_plain_secagg_in_its_first_round():
    with pytest.raises(ValueError, match=r"use .*SecureBuckets"):
        trained(SecAggPlusWorkflow(3, 2), Grid(), defended=True)


@pytest.mark.parametrize("stage", Stage.all()[:3])
def test_a_bucket_goes_on_without_a_member_that_leaves_at_any_stage(stage):
    def tamper(node, now, reply):
        return None if (node, now) == (11, stage) else reply

    (weights, _), _ = trained(SecureBuckets(byzantine=0), Grid(tamper=tamper))
    expected = np.average([UPDATES[node] for node in NODES[1:]], axis=0, weights=NODES[1:])
    assert weights == pytest.approx(expected, abs=2e-4)


def test_a_halted_bucket_does_not_halt_a_round_that_has_no_spare(caplog):
    twin = SecureBuckets(byzantine=1, seed=0)._plan.deal(map(str, NODES))
    lost = [int(node) for node in twin["bucket 1"][:2]]
    grid = Grid(tamper=lambda node, stage, reply: None if node in lost else reply)
    (weights, _), _ = trained(SecureBuckets(byzantine=1, seed=0), grid)
    assert weights == pytest.approx(HONEST_MEAN, abs=0.15)
    assert "budget shrank" in caplog.text


@pytest.mark.parametrize("last", [10**6, -np.inf])
def test_a_large_counter_or_a_mask_costs_the_weights_no_precision(last, caplog):
    found, _ = trained(SecureBuckets(byzantine=0), Grid(last=last), rounds=2, last=last)
    assert found[0] == pytest.approx(HONEST_MEAN, abs=1e-5)
    assert (found[1], found[1].dtype) == (last, np.array(last).dtype)
    assert caplog.text.count("keeps the global model's values") == 1


def test_one_member_that_is_cut_off_is_noticed_and_then_fits(caplog):
    sent = {node: (np.full(50, 100.0 if node == 11 else 1.0), 500) for node in NODES[:4]}
    (weights, _), _ = trained(SecureBuckets(byzantine=0), Grid(sent, nodes=NODES[:4]), rounds=4)
    assert "exceed what its secure sum could hold" in caplog.text
    assert weights == pytest.approx(25.75, abs=1e-2)


@pytest.mark.parametrize("count", [[1], np.nan, -5])
def test_a_malformed_count_spoils_its_bucket_for_one_round(count):
    forged = [count]

    def tamper(node, stage, reply):
        if (node, stage) == (11, Stage.COLLECT_MASKED_VECTORS) and forged:
            reply.content["fitres.num_examples"]["num_examples"] = forged.pop()
        return reply

    (weights, _), metrics = trained(SecureBuckets(byzantine=0), Grid(tamper=tamper), rounds=2)
    assert sum(key.startswith("fedrobust/rejected/") for key in metrics) == 1
    assert weights == pytest.approx(HONEST_MEAN, abs=2e-4)


def test_counts_cannot_single_an_update_out_in_silence(caplog):
    def with_counts(workflow, *counts):
        sent = {node: (UPDATES[node], own) for node, own in zip(NODES, counts, strict=False)}
        trained(workflow, grid := Grid(sent, nodes=list(sent)))
        return {stage for _, stage in grid.stages}

    workflow = SecureBuckets(byzantine=0)
    assert Stage.UNMASK not in with_counts(workflow, 100, 0, 0, 0)
    assert Stage.UNMASK in with_counts(workflow, 900, 1, 1, 1)
    assert "nearly shows its update" in caplog.text
    assert "new mix" not in caplog.text
    with_counts(workflow, 5, 5, 5, 5)
    assert "new mix" in caplog.text
