"""Secure buckets with nodes that come and go, a first model from the nodes, and errors."""

import numpy as np
import pytest
from flwr.common import ndarray_to_bytes
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_CONFIGS, Key, Stage
from flwr.server import SimpleClientManager
from flwr.server.workflow.secure_aggregation import secaggplus_workflow
from secure_network import Network

from fedrobust import BucketPlan
from fedrobust.integrations.flower import SecureBuckets

pytestmark = pytest.mark.usefixtures("_in_a_flower_run")


def dealt(nodes, size):
    plan = BucketPlan(byzantine=0, bucket_size=size, seed=0)
    return [[int(node) for node in own] for own in plan.deal(map(str, nodes)).values()]


def values(models):
    return [float(model[0][0]) for model in models[1:]]


def test_no_absence_changes_a_bucket_or_its_sum(caplog):
    nodes = range(11, 19)
    first, second = dealt(nodes, 4)
    offline = {2: {first[0]}, 3: {*first[:2], *second[:2]}, 4: set()}

    def before(round):
        network.online = set(nodes) - offline.get(round, set())

    network = Network(nodes)
    models = network.train(SecureBuckets(byzantine=0, seed=0), 4, before=before)
    assert values(models) == pytest.approx([1, 2, 2, 3], abs=1e-3)
    both = {frozenset(first), frozenset(second)}
    assert network.sums == {1: both, 2: {frozenset(second)}, 4: both}
    assert f"waits for node {first[0]} to come online" in caplog.text


@pytest.mark.parametrize("how", [*Stage.all()[:3], "no samples"])
def test_a_dropout_from_a_later_round_keeps_the_sum_masked(how, caplog):
    def is_gone(node, now):
        return (node, now, network.round) == (11, how, 2)

    network = Network(
        range(11, 15),
        lambda node, model: ([model[0] + 1], 0 if is_gone(node, "no samples") else 100),
        tamper=lambda node, stage, reply: None if is_gone(node, stage) else reply,
    )
    models = network.train(SecureBuckets(byzantine=0), 3)
    assert values(models) == pytest.approx([1, 1, 2], abs=1e-3)
    assert list(network.sums) == [1, 3]
    assert ((2, 12) in network.trained) == (how not in Stage.all()[:2])
    assert "nothing came from node 11" in caplog.text


def test_a_node_that_misses_the_first_sum_joins_the_newcomers(caplog):
    def before(round):
        network.online |= {21, 22, 23} if round == 3 else set()

    network = Network(
        range(11, 15),
        tamper=lambda node, _, reply: None if (node, network.round) == (11, 1) else reply,
    )
    network.train(SecureBuckets(byzantine=0), 3, before=before)
    rest = frozenset({12, 13, 14})
    assert network.sums == {1: {rest}, 2: {rest}, 3: {rest, frozenset({11, 21, 22, 23})}}
    assert "Node 11 missed the first sum" in caplog.text


def test_a_declared_least_survivors_lets_a_bucket_go_on_with_a_warning(caplog):
    network = Network(range(11, 15))
    workflow = SecureBuckets(byzantine=0, least_survivors=3)
    models = network.train(workflow, 2, before=lambda r: r == 2 and network.online.remove(11))
    assert values(models) == pytest.approx([1, 2], abs=1e-3)
    assert "new mix" in caplog.text


def test_too_few_whole_buckets_bound_the_attacker_or_void_the_round(caplog, monkeypatch):
    nodes = range(11, 20)
    first, second, third = dealt(nodes, 3)
    offline = {2: {first[0]}, 3: {first[0], second[0]}}

    def wait_for(manager, count, timeout=None):
        assert len(manager.clients) >= count, "this would wait for a day"

    def before(round):
        network.online = set(nodes) - offline.get(round, set())

    def fit(node, model):
        return [model[0] + (-1 if node == third[0] else 0.01)], 100

    monkeypatch.setattr(SimpleClientManager, "wait_for", wait_for)
    network = Network(nodes, fit)
    workflow = SecureBuckets(byzantine=1, bucket_size=3, seed=0)
    models = network.train(workflow, 4, before=before, min_available_clients=9)
    assert values(models) == pytest.approx([0.01, 0.02, 0.02, 0.03], abs=1e-3)
    assert "budget shrank" in caplog.text
    assert "only 1 buckets are whole" in caplog.text
    assert 3 not in dict(network.trained)


def test_a_bucket_is_dealt_anew_only_once_its_node_is_forgotten():
    def before(round):
        if round == 2:
            network.online = {12, 13, 21}
        if round == 3:
            workflow.forget([11])

    network, workflow = Network([11, 12, 13]), SecureBuckets(byzantine=0, bucket_size=3)
    network.train(workflow, 3, before=before)
    assert network.sums == {1: {frozenset({11, 12, 13})}, 3: {frozenset({12, 13, 21})}}
    with pytest.raises(ValueError, match="no bucket holds node 11"):
        workflow.forget([11])
    with pytest.raises(TypeError, match="list of ids"):
        workflow.forget("12")


def test_forgetting_a_node_never_stops_the_other_buckets():
    def before(round):
        if round == 2:
            network.online.remove(11)
            workflow.forget([11])

    network, workflow = Network(range(11, 20)), SecureBuckets(byzantine=1, bucket_size=3)
    assert values(network.train(workflow, 2, before=before)) == pytest.approx([1, 2], abs=1e-3)


def offering(hostile):
    """The node that is asked first is hostile. The others each have their own random start."""
    asked = []

    def offer(node):
        asked.append(node)
        return hostile if node == asked[0] else [np.random.default_rng(node).normal(0, 0.01, 5)]

    return offer


@pytest.mark.parametrize(
    "hostile", [[np.full(5, np.nan)], [np.full(5, 3.0)], [np.ones(2)], [np.array(["a"])], [], None]
)
def test_one_node_does_not_supply_the_first_model(hostile):
    network = Network(range(11, 20), offer=offering(hostile))
    [model] = network.train(SecureBuckets(byzantine=1, bucket_size=3), 0, start=None)
    assert model[0] == pytest.approx(np.zeros(5), abs=0.1)


def test_the_vote_is_held_when_a_users_workflow_calls_ours():
    network = Network(range(11, 20), offer=offering([np.full(5, 3.0)]))
    workflow = SecureBuckets(byzantine=1, bucket_size=3)
    models = network.train(lambda grid, context: workflow(grid, context), 2, start=None)
    assert values(models) == pytest.approx([1, 2], abs=0.1)


def test_an_honest_nodes_failure_does_not_hand_the_vote_to_the_longest_offer():
    offers = iter([[np.full(5, 1e9)], None, [np.zeros(5)]])
    network = Network(range(11, 20), offer=lambda node: next(offers))
    [model] = network.train(SecureBuckets(byzantine=1, bucket_size=3), 0, start=None)
    assert not model[0].any()


def test_the_servers_own_first_model_is_kept_and_no_node_is_asked():
    asked = []
    network = Network(range(11, 20), offer=asked.append)
    models = network.train(SecureBuckets(byzantine=1, bucket_size=3), 1, start=[5.0])
    assert values(models) == pytest.approx([6], abs=1e-3)
    assert not asked


@pytest.mark.parametrize(
    ("array", "held"), [(["fc"], "text"), ([b"fc"], "text"), ([1j], "complex")]
)
def test_a_model_that_cannot_be_summed_is_refused(array, held):
    network = Network(range(11, 15))
    with pytest.raises(ValueError, match=f"array 1 of the global model holds {held}"):
        network.train(SecureBuckets(byzantine=0), 1, start=[0.0, array])
    assert not network.told


@pytest.mark.parametrize("stage", [None, *Stage.all()])
def test_an_error_of_the_grid_propagates(stage):
    def tamper(node, now, reply):
        if now == stage:
            raise ValueError("the link is down")
        return reply

    network = Network(range(11, 20), offer=lambda node: [np.zeros(1)], tamper=tamper)
    with pytest.raises(ValueError, match="the link is down"):
        network.train(SecureBuckets(byzantine=1, bucket_size=3), 1, start=None)


@pytest.mark.parametrize("name", ["parameters_addition", "combine_shares", "dequantize"])
def test_a_bug_on_the_server_propagates(name, monkeypatch):
    monkeypatch.setattr(secaggplus_workflow, name, lambda *_: {}["bug"])
    with pytest.raises(KeyError, match="bug"):
        Network(range(11, 14)).train(SecureBuckets(byzantine=0, bucket_size=3), 1)


def last_is(array):
    return lambda old: [*old[:-1], ndarray_to_bytes(array)]


@pytest.mark.parametrize(
    ("stage", "key", "forged"),
    [
        (Stage.SETUP, Key.PUBLIC_KEY_1, lambda old: 5),
        (Stage.SHARE_KEYS, Key.DESTINATION_LIST, lambda old: [float(own) for own in old]),
        (Stage.SHARE_KEYS, Key.CIPHERTEXT_LIST, lambda old: old[1:]),
        (Stage.COLLECT_MASKED_VECTORS, Key.MASKED_PARAMETERS, lambda old: []),
        (Stage.COLLECT_MASKED_VECTORS, Key.MASKED_PARAMETERS, lambda old: old[:1]),
        (Stage.COLLECT_MASKED_VECTORS, Key.MASKED_PARAMETERS, lambda old: [b"", b""]),
        (Stage.COLLECT_MASKED_VECTORS, Key.MASKED_PARAMETERS, last_is(np.zeros(1))),
        (Stage.COLLECT_MASKED_VECTORS, Key.MASKED_PARAMETERS, last_is(np.zeros(1, "u8"))),
        (Stage.UNMASK, Key.NODE_ID_LIST, lambda old: [own + 100 for own in old]),
        (Stage.UNMASK, Key.SHARE_LIST, lambda old: [b"" for _ in old]),
        (Stage.UNMASK, Key.SHARE_LIST, lambda old: [own[:4] + own[:3:-1] for own in old]),
    ],
)
def test_a_forged_field_costs_only_its_bucket(stage, key, forged, caplog):
    def tamper(node, now, reply):
        if (node, now) == (11, stage):
            fields = reply.content[RECORD_KEY_CONFIGS]
            fields[key] = forged(fields[key])
        return reply

    network = Network(range(11, 17), tamper=tamper)
    models = network.train(SecureBuckets(byzantine=0, bucket_size=3), 1)
    assert values(models) == pytest.approx([1], abs=1e-3)
    assert caplog.text.count("fedrobust: Rejected") == 1
    assert "a member's reply broke the secure sum" in caplog.text


def test_false_shares_of_a_dropouts_key_cost_only_its_bucket(caplog):
    gone, liar, *_ = dealt(range(11, 19), 4)[0]

    def tamper(node, stage, reply):
        if (node, stage) == (liar, Stage.UNMASK):
            shares = reply.content[RECORD_KEY_CONFIGS][Key.SHARE_LIST]
            shares[-1] = shares[-1][:4] + bytes(16) + shares[-1][20:]  # The padding stays valid.
        return None if (node, stage) == (gone, Stage.COLLECT_MASKED_VECTORS) else reply

    models = Network(range(11, 19), tamper=tamper).train(SecureBuckets(byzantine=0, seed=0), 1)
    assert values(models) == pytest.approx([1], abs=1e-3)
    assert "a false key or share" in caplog.text
