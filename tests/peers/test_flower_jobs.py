"""Each job is run plain and defended."""

import json
import pickle
from types import SimpleNamespace

import flower_jobs
import numpy as np
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from flower_apis import LegacyApi, MessageApi, honest, model
from flower_jobs import ATTACKER, JOBS, NODES, START, record, run
from flwr.app import ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.common.constant import ErrorCode
from flwr.server.superlink.linkstate.utils import create_message_error_unavailable_res_message
from flwr.serverapp.strategy import DifferentialPrivacyServerSideFixedClipping, FedAdam, FedAvg
from flwr.supercore.primitives.asymmetric import public_key_to_bytes

from fedrobust.integrations.flower import RobustStrategy, defend, robust_average

pytestmark = pytest.mark.usefixtures("_in_a_flower_run")
GRID = SimpleNamespace(get_node_ids=lambda: list(NODES))


@pytest.mark.parametrize("name", JOBS)
def test_without_a_budget_the_job_is_unchanged(name):
    plain, defended = JOBS[name](), defend(JOBS[name](), byzantine=0)
    (expected, loss), (found, own_loss) = run(plain), run(defended)
    for key in expected:
        np.testing.assert_allclose(found[key], expected[key], rtol=1e-9)
    assert own_loss == pytest.approx(loss)
    assert getattr(defended, "seen", None) == getattr(plain, "seen", None)


@pytest.mark.parametrize("attack", ["far", "nan", "shape", "metrics"])
@pytest.mark.parametrize("name", JOBS)
def test_with_an_attacker_the_job_holds(name, attack):
    found, _ = run(defend(JOBS[name](), byzantine=1), attack)
    expected, _ = run(JOBS[name]())
    np.testing.assert_allclose(found["w"], expected["w"], atol=0.04)


@pytest.mark.parametrize("name", ["LogsEachNode", "Checkpoints", "AsksForTheAverage"])
def test_the_users_code_sees_every_node_and_its_metrics(name):
    plain, defended = JOBS[name](), defend(JOBS[name](), byzantine=1)
    run(plain, "far", rounds=1)
    run(defended, "far", rounds=1)
    assert defended.seen == plain.seen


def test_only_a_suspects_arrays_are_not_as_they_came():
    defended = defend(JOBS["ChecksHashes"](), byzantine=1)
    run(defended, "far", rounds=1)
    assert defended.seen == [(len(NODES) - 1,)]


def test_a_sum_over_the_nodes_keeps_its_size():
    defended = defend(JOBS["TwoRecords"](), byzantine=1)
    run(defended, "far", rounds=2)
    assert np.mean(defended.seen[0]) == pytest.approx(0.25 * len(NODES) / 20, rel=0.05)


def test_a_subclass_of_the_ready_made_strategy_cannot_go_round_it():
    class Mine(flower_jobs.Job, RobustStrategy):
        aggregate_train = flower_jobs.FromScratch.aggregate_train

    assert run(Mine(byzantine=1), "far")[0]["w"].min() > 0.8
    assert isinstance(pickle.loads(pickle.dumps(RobustStrategy(byzantine=1))), RobustStrategy)


def test_the_users_own_mistakes_raise(api):
    class Broken(api.plain):
        def aggregate_train(self, server_round, replies):
            return super().aggregate_train(server_round, replies)["oops"]

        def aggregate_fit(self, server_round, results, failures):
            return super().aggregate_fit(server_round, results, failures)["oops"]

    with pytest.raises(TypeError, match="tuple indices"):
        api.fit(defend(Broken(), byzantine=1), honest())
    with pytest.raises(ZeroDivisionError):
        api.fit(api.robust(byzantine=1, rule=lambda rows, f: 1 // 0), honest())
    with pytest.raises(ValueError, match="fltrust needs"):
        api.robust(byzantine=1, rule="fltrust")
    with pytest.raises(TypeError, match="defend"):
        robust_average(api.plain(), [])


def replies_to(strategy, arrays_of, start=START, grid=GRID):
    sent = strategy.configure_train(1, record(start), ConfigRecord(), grid)
    replies = {}
    for message in sent:
        node = message.metadata.dst_node_id
        message.metadata.__dict__["_message_id"] = f"to {node}"  # as the grid does
        if arrays_of(node) is None:
            made_up = create_message_error_unavailable_res_message(message.metadata, "node_unavail")
            replies[node] = made_up
        else:
            content = {"arrays": record(arrays_of(node)), "m": MetricRecord({"num-examples": 5})}
            replies[node] = Message(RecordDict(content), reply_to=message)
    return list(replies.values())


def test_an_offline_node_has_not_answered_and_is_named(tmp_path):
    strategy = defend(FedAvg(), byzantine=1, log=tmp_path / "log")
    few = replies_to(strategy, lambda node: START if node < 13 else None)
    assert strategy.aggregate_train(1, few) == (None, None)
    _, metrics = strategy.aggregate_train(
        1, replies_to(strategy, lambda n: START if n != 13 else None)
    )
    assert (metrics["fedrobust/absent/13"], metrics["fedrobust/rejected"]) == (1, 0)
    last = json.loads((tmp_path / "log").read_text().splitlines()[-1])
    assert [node for node, _ in last["refused"]] == [13]


def test_in_the_legacy_api_too():
    strategy, api = LegacyApi.robust(byzantine=1), LegacyApi()
    aggregate = strategy.aggregate_fit
    offline = [Exception(Error(ErrorCode.NODE_UNAVAILABLE, ""))]
    strategy.aggregate_fit = lambda round, results, _: aggregate(round, results, offline)
    assert api.fit(strategy, honest()[:2])[0] is None
    assert api.fit(strategy, honest())[1]["fedrobust/rejected"] == 0


@pytest.mark.parametrize("sent_as", [int, float])
def test_a_counter_that_an_optimiser_made_a_float_shuts_nobody_out(sent_as, rng):
    strategy, start = defend(FedAdam(), byzantine=1), {"w": np.zeros(5000), "n": np.array(0)}
    for _ in range(3):

        def trained(node, start=start):
            batches = sent_as(start["n"] + (200 if node == ATTACKER else 10))
            return {"w": start["w"] + rng.normal(0, 0.01, 5000), "n": batches}

        arrays, metrics = strategy.aggregate_train(1, replies_to(strategy, trained, start))
        start = flower_jobs.arrays_in(arrays)
    assert start["n"].dtype.kind == "f"
    assert metrics[f"fedrobust/weight/{ATTACKER}"] > 0.08


@pytest.mark.parametrize(("prefix", "cause"), [("module.", "DDP"), ("_orig_mod.", "torch.compile")])
def test_a_prefix_is_named_and_renames_nothing(prefix, cause, caplog):
    strategy = defend(FedAvg(), byzantine=1)
    prefixed = {prefix + key: array for key, array in START.items()}
    replies = replies_to(strategy, lambda node: START if node < 14 else prefixed)
    assert list(strategy.aggregate_train(1, replies)[0]) == list(START)
    assert cause in caplog.text


def test_a_subclass_of_a_privacy_wrapper_is_screened():
    private = type("Mine", (DifferentialPrivacyServerSideFixedClipping,), {})(FedAvg(), 0.0, 1.0, 7)
    strategy, start = defend(private, byzantine=1), {"w": np.zeros(3)}
    replies = replies_to(strategy, lambda node: {"w": np.full(3, (node - 11) / 100)}, start)
    assert strategy.aggregate_train(1, replies)[1]["fedrobust/rejected/11"] == 1


def test_a_node_keeps_its_name_and_its_trust_under_a_new_id(tmp_path):
    key = ec.generate_private_key(ec.SECP384R1()).public_key()
    ssh = serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH
    (tmp_path / "hq.pub").write_bytes(key.public_bytes(*ssh) + b" a comment\n")
    strategy = defend(FedAvg(), byzantine=1, names={"hq": tmp_path / "hq.pub"}, trusted=["hq"])
    for hq in (12, 16):
        keys = {node: public_key_to_bytes(key) if node == hq else b"" for node in NODES}
        nodes = [SimpleNamespace(node_id=node, public_key=own) for node, own in keys.items()]
        grid = SimpleNamespace(get_node_ids=GRID.get_node_ids, get_nodes=nodes.copy)

        def trained(node, hq=hq):
            return START | {"w": np.full(30, 99.0 if node == hq else node / 99)}

        _, metrics = strategy.aggregate_train(1, replies_to(strategy, trained, grid=grid))
        assert metrics["fedrobust/weight/hq"] >= 1 / len(NODES)
    (tmp_path / "hq.pub").write_text("not a key")
    with pytest.raises(ValueError, match="no public key"):
        defend(FedAvg(), byzantine=1, names={"hq": tmp_path / "hq.pub"})


def test_configure_takes_effect_and_gives_way_to_the_users_own(api):
    strategy, replies = api.robust(byzantine=0), [(9, model(1e6), 10, 1.0), *honest()]
    assert api.fit(strategy, replies)[0][0].max() > 1e5
    strategy.configure(byzantine=2)
    assert api.fit(strategy, replies)[0][0].max() < 5
    assert (
        getattr(strategy, "min_train_nodes" if isinstance(api, MessageApi) else "min_fit_clients")
        == 5
    )
    assert defend(JOBS["DecaysTheRate"](), byzantine=1).configure() == "mine"


def test_alignins_reads_the_global_model(api):
    strategy = api.robust(byzantine=1, rule="alignins")
    api.send(strategy, model(1))
    assert api.fit(strategy, [(9, model(-1e6), 10, 1.0), *honest()[1:]])[0][0].min() > 2


@pytest.mark.parametrize("fails", ["before super", "after super"])
def test_a_missing_metric_is_filled_in_and_the_method_runs_once(api, fails):
    """The strategy edits the replies, its own state and the aggregate, all in place."""
    is_legacy = isinstance(api, LegacyApi)

    def add_100(holder):
        if is_legacy:
            first, counter = flower_jobs.unpack(holder)
            holder.tensors = flower_jobs.pack([first + 100, counter]).tensors
        else:
            holder["0"] = record({"0": holder["0"].numpy() + 100})["0"]

    class Edits(api.plain):
        def aggregate_train(self, server_round, replies):
            self.prepare([(reply.content["arrays"], reply.content["m"]) for reply in replies])
            arrays, metrics = super().aggregate_train(server_round, replies)
            self.finish(arrays, [reply.content["m"] for reply in replies])
            return arrays, metrics

        def aggregate_fit(self, server_round, results, failures):
            self.prepare([(answer.parameters, answer.metrics) for _, answer in results])
            arrays, metrics = super().aggregate_fit(server_round, results, failures)
            self.finish(arrays, [answer.metrics for _, answer in results])
            return arrays, metrics

        def prepare(self, pairs):
            self.calls += 1
            for arrays, metrics in pairs:
                add_100(arrays)
                if fails == "before super":
                    self.taus.append(metrics["tau"])

        def finish(self, arrays, reports):
            add_100(arrays)
            self.total += 1
            if fails == "after super":
                self.taus.extend(metrics["tau"] for metrics in reports)

    own = Edits()
    own.calls, own.total, own.taus = 0, np.zeros(2), []
    taus = own.taus
    replies = [(node, model(1), 10, {"loss": 1.0, "tau": node}) for node in range(5)]
    arrays, _ = api.fit(defend(own, byzantine=1), [*replies, (9, model(1), 10, {"loss": 1.0})])
    assert arrays[0] == pytest.approx(201)
    assert (own.calls, own.total.tolist(), taus) == (1, [1, 1], [0, 1, 2, 3, 4, 2])


def test_the_minimums_fall_with_the_budget_but_not_below_the_users_own():
    for strategy in (
        defend(FedAvg(min_available_nodes=4), byzantine=10),
        RobustStrategy(byzantine=10, min_available_nodes=4),
    ):
        assert strategy.min_train_nodes == 21
        strategy.configure(byzantine=1)
        assert (strategy.min_train_nodes, strategy.min_available_nodes) == (3, 4)


def test_a_mistyped_leaf_does_not_stop_a_running_job():
    strategy = defend(FedAvg(), byzantine=1)
    replies = replies_to(strategy, lambda node: START)
    strategy.aggregate_train(1, replies)
    with pytest.raises(ValueError, match="nope"):
        strategy.configure(frozen=["nope"])
    assert list(strategy.aggregate_train(2, replies)[0]) == list(START)


@pytest.mark.parametrize("byzantine", [0, 1])
def test_a_buffer_of_two_rounds_counts_both(api, byzantine):
    buffer = [(node, model(value), value, 1.0) for value in (10, 30) for node in range(5)]
    hostile = [(9, model(-1e6), 10, 1.0)] * 20 * byzantine
    found, _ = api.fit(api.robust(byzantine=byzantine), buffer + hostile)
    assert found[0] == pytest.approx(25)
