"""The aggregator as each workflow calls it, beside NVFlare's own."""

import pickle

import numpy as np
import pytest
from nvflare.apis.client import Client
from nvflare.apis.dxo import DXO, DataKind, from_shareable
from nvflare.apis.event_type import EventType
from nvflare.apis.fl_constant import ReservedKey, ServerCommandKey
from nvflare.apis.fl_context import FLContext
from nvflare.apis.shareable import Shareable
from nvflare.app_common.abstract.fl_model import FLModel, ParamsType
from nvflare.app_common.aggregators import InTimeAccumulateWeightedAggregator
from nvflare.app_common.app_constant import AppConstants
from nvflare.app_common.np.recipes.fedavg import NumpyFedAvgRecipe
from nvflare.app_common.workflows.base_fedavg import BaseFedAvg

from fedrobust.integrations.nvflare import RobustAggregator
from fedrobust.updates import Layout

STEPS = "NUM_STEPS_CURRENT_ROUND"


def in_round(round):
    context = FLContext()
    context.set_prop(AppConstants.CURRENT_ROUND, round, private=True, sticky=False)
    return context


def result(site, round, data, **meta):
    shareable = DXO(DataKind.WEIGHT_DIFF, data, meta).to_shareable()
    shareable.set_peer_props({ReservedKey.IDENTITY_NAME: f"site-{site}"})
    shareable.add_cookie(AppConstants.CONTRIBUTION_ROUND, round)
    return shareable


HABITS = {
    "counters": lambda site: {"n": np.array(10 * site**2)},
    "own keys": lambda site: {f"head {site % 2}": np.full(2, float(site))},
    "half precision": lambda site: {"h": np.full(2, site, "f2")},
    "personal layers": lambda site: {"local.w": np.ones(site + 1)},
}


@pytest.mark.parametrize("habit", HABITS)
def test_without_a_budget_a_swarm_or_scatter_and_gather_is_unchanged(habit, rng):
    theirs = InTimeAccumulateWeightedAggregator(exclude_vars="(?i)LOCAL")
    theirs.handle_event(EventType.START_RUN, FLContext())
    pair = theirs, RobustAggregator(byzantine=0, exclude_vars="(?i)LOCAL")
    for round in range(3):
        arrivals = [(0, round - 1), *((site, round) for site in range(5)), (2, round)]
        for site, made_for in arrivals:
            data = {"w": rng.normal(size=9), **HABITS[habit](site)}
            taken = [
                one.accept(result(site, made_for, dict(data), **{STEPS: site + 1}), in_round(round))
                for one in pair
            ]
            assert taken[0] == taken[1]
        expected, found = (from_shareable(one.aggregate(in_round(round))).data for one in pair)
        assert found.keys() == expected.keys()
        for key in expected:
            np.testing.assert_allclose(found[key], expected[key], rtol=1e-3)


@pytest.mark.parametrize("byzantine", [0, 1])
@pytest.mark.parametrize("steps", [None, "1", 0, -3, True, float("nan"), "many", np.int64(1), [1]])
def test_counts_are_read_as_fedavg_reads_them(steps, byzantine):
    results = [
        FLModel(ParamsType.FULL, {"w": np.full(2, site**2.0)}, meta={"client_name": f"s{site}"})
        for site in range(4)
    ]
    results[3].meta[STEPS] = steps
    aggregator = RobustAggregator(byzantine, rule="mean")
    for one in results:
        aggregator.accept_model(one)
    found = aggregator.aggregate_model().params["w"]
    assert found == pytest.approx(BaseFedAvg.aggregate_fn(results).params["w"])


def test_a_site_cannot_take_anothers_name_or_break_the_round():
    aggregator = RobustAggregator(byzantine=2, trusted=["site-2"])
    context = in_round(0)
    forged = result(2, 0, {"w": np.full(3, 1e6)})
    forged.set_header(ServerCommandKey.FL_CLIENT, Client("site-0", "token"))
    junk = Shareable({"DXO": 5})
    junk.set_peer_props({ReservedKey.IDENTITY_NAME: "site-9"})
    assert [aggregator.accept(one, context) for one in (forged, junk)] == [False, False]
    aggregator.accept(result(1, 0, {"w": np.full(3, 1e6)}, client_name="site-2"), context)
    for site in range(2, 7):
        aggregator.accept(result(site, 0, {"w": np.full(3, site / 10)}), context)
    assert from_shareable(aggregator.aggregate(context)).data["w"].max() < 0.6
    assert aggregator.verdicts["site-1"].weight == 0
    assert aggregator.verdicts["site-9"].reason


def test_a_void_round_changes_nothing_and_leaves_nothing_behind():
    aggregator = RobustAggregator(byzantine=1)
    aggregator.accept(result(0, 0, {"w": np.full(3, 1e6)}), in_round(0))
    void = from_shareable(aggregator.aggregate(in_round(0)))
    assert (void.data_kind, void.data) == (DataKind.WEIGHT_DIFF, {})
    aggregator.accept(result(0, 1, {"w": np.full(3, 1e6)}), in_round(1))  # never aggregated
    aggregator.configure(byzantine=0)
    aggregator.accept(result(0, 2, {"w": np.ones(3)}), in_round(2))
    assert from_shareable(aggregator.aggregate(in_round(2))).data["w"].tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match="nope"):
        aggregator.configure(frozen=["nope"])
    assert aggregator.frozen == "auto"


def merged(aggregator, rows, kinds=()):
    aggregator.reset_stats()
    for site, row in enumerate(rows):
        kind, meta = dict(kinds).get(site, ParamsType.FULL), {"client_name": f"s{site}"}
        aggregator.accept_model(FLModel(kind, {"w": row}, metrics={"loss": site}, meta=meta))
    return aggregator.aggregate_model()


def test_it_keeps_its_history_and_its_model_through_bad_rounds(rng):
    pair = [RobustAggregator(4, history=on) for on in (True, False)]
    for _ in range(15):
        rows = rng.standard_normal((20, 200))
        rows[:4] = rows[4:].mean(axis=0) + 0.4
        remembering, forgetful = (merged(one, rows).meta["fedrobust/weight/s0"] for one in pair)
    assert remembering < 0.75 * forgetful
    void = merged(pair[0], rows[:3])
    assert (void.params_type, void.params) == (ParamsType.DIFF, {})
    mixed = merged(pair[0], np.ones((9, 2)), {0: ParamsType.DIFF})
    assert "but most sites sent" in mixed.meta["fedrobust/rejected/s0"]
    assert mixed.metrics == {"loss": 4.5}
    assert pickle.loads(pickle.dumps(mixed.meta)) == dict(mixed.meta) == {"fedrobust/rejected": 1}


def test_a_job_holds_no_seed_and_no_library_and_its_log_is_the_servers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "client.py").touch()
    aggregator = RobustAggregator(1, seed=987654321, log="/only/on/the/server/job.jsonl")
    options = {"model": [[0.0]], "min_clients": 3, "train_script": "client.py"}
    NumpyFedAvgRecipe(**options, aggregator=aggregator).export("job")
    files = [path for path in (tmp_path / "job").rglob("*") if path.is_file()]
    assert {path.name for path in files if path.suffix == ".py"} == {"client.py", "nvflare.py"}
    assert not any("987654321" in path.read_text() for path in files)
    panics = []
    monkeypatch.setattr(aggregator, "system_panic", lambda reason, _: panics.append(reason))
    aggregator.handle_event(EventType.START_RUN, FLContext())
    assert "job.jsonl" in panics[0] or "/only/on" in panics[0]


@pytest.mark.parametrize(("byzantine", "sites"), [(0, 5), (1, 6), (1, 1)])
def test_scaffolds_collection_comes_back_in_its_parts(byzantine, sites, rng):
    kinds = {"weights": DataKind.WEIGHTS, "control": DataKind.WEIGHT_DIFF}
    theirs = InTimeAccumulateWeightedAggregator(expected_data_kind=kinds)
    theirs.handle_event(EventType.START_RUN, FLContext())
    ours = RobustAggregator(byzantine)
    for site in range(sites):
        is_hostile = site == 5
        parts = {
            name: DXO(kind, {"w": rng.normal(size, 0.01, 9)}, {STEPS: site + 1})
            for (name, kind), size in zip(kinds.items(), [1, 1e6 if is_hostile else 5], strict=True)
        }
        sent = result(site, 0, {})
        DXO(DataKind.COLLECTION, parts).update_shareable(sent)
        assert ours.accept(sent, in_round(0))
        assert is_hostile or theirs.accept(sent, in_round(0))
    expected, found = (from_shareable(one.aggregate(in_round(0))).data for one in (theirs, ours))
    for name, kind in kinds.items():
        if sites == 1:
            assert (found[name].data_kind, found[name].data) == (DataKind.WEIGHT_DIFF, {})
            continue
        assert found[name].data_kind == kind
        slack = 0.02 if byzantine else 1e-12
        assert found[name].data["w"] == pytest.approx(expected[name].data["w"], abs=slack)


@pytest.mark.parametrize(
    ("arrays", "is_counted"),
    [
        ({"w": np.full(2, 4.0), "head": np.ones(1)}, True),
        ({"w": np.full(2, 4.0), "head": np.full(1, np.nan)}, False),
        ({"w": np.full(1, 4.0), "head": np.ones(1)}, False),
        ({"w": np.full(2, 4.0), "head": "text"}, False),
        ({"w": np.full(2, 4.0), "wrong structure": np.full(1, np.nan)}, False),
        ({"module.w": np.full(2, 4.0), "module.wrong structure": np.ones(1)}, False),
    ],
)
def test_without_a_budget_a_sites_arrays_decide_whether_it_counts(arrays, is_counted, monkeypatch):
    monkeypatch.setattr(Layout, "_mismatch", lambda *_: "in other words")
    aggregator = RobustAggregator(byzantine=0)
    usual = {"w": np.zeros(2), "wrong structure": np.ones(1)}
    for site, data in enumerate([usual, usual, usual, arrays]):
        aggregator.accept(result(site, 0, dict(data)), in_round(0))
    found = from_shareable(aggregator.aggregate(in_round(0))).data
    assert found.keys() == (usual | arrays if is_counted else usual).keys()
    assert found["w"].tolist() == [is_counted] * 2
    assert found["wrong structure"].tolist() == [1]
