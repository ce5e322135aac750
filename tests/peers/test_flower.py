import pydoc

import numpy as np
import pytest
from flower_apis import OK, MessageApi, honest, model, zipped
from flwr.app import Array, ArrayRecord, ConfigRecord
from flwr.common import (
    EvaluateRes,
)

import fedrobust as fr
from fedrobust.integrations.flower import LegacyRobustStrategy, RobustStrategy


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


@pytest.mark.parametrize("strategy", [RobustStrategy, LegacyRobustStrategy])
def test_help_shows_the_arguments(strategy):
    first_lines = pydoc.render_doc(strategy, renderer=pydoc.plaintext).partition("made robust")[0]
    assert [name for name in ("byzantine", "trusted", "on_round") if name not in first_lines] == []
