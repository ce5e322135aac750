"""The table of what combines, and the error bound, at the hosts' entry points."""

import json
import tempfile
from pathlib import Path
from types import SimpleNamespace

import combinations
import numpy as np
import pytest
from combinations import Seen
from flower_apis import OK
from flower_jobs import arrays_in, record
from flwr.app import ConfigRecord, Message, MetricRecord, RecordDict
from flwr.common import FitRes, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp.strategy import FedAvg
from nvflare.app_common.abstract.fl_model import FLModel, ParamsType
from threaded_ranks import all_reduced

from fedrobust.integrations import _defence
from fedrobust.integrations.flower import defend
from fedrobust.integrations.nvflare import RobustAggregator
from simulations.benchmarks.bound_search import Cohort, worst_error

KEYS = list(combinations.rounds()[0][0])
START = {key: np.zeros_like(array) for key, array in combinations.rounds()[0][0].items()}


def by_flower(reference=False, **options):
    def own(round, _):
        return combinations.reference_for(combinations.rounds()[round])

    strategy = defend(FedAvg(), seed=0, reference=own if reference else None, **options)
    grid = SimpleNamespace(get_node_ids=lambda: list(range(combinations.CLIENTS)))
    for round, updates in enumerate(combinations.rounds()):
        replies = []
        for message in strategy.configure_train(round, record(START), ConfigRecord(), grid):
            arrays = record(updates[message.metadata.dst_node_id])
            content = RecordDict({"arrays": arrays, "m": MetricRecord({"num-examples": 1})})
            replies.append(Message(content, reply_to=message))
        arrays, _ = strategy.aggregate_train(round, replies)
    return arrays_in(arrays)


def by_legacy_flower(reference=False, **options):
    def own(round, _):
        return list(combinations.reference_for(combinations.rounds()[round]).values())

    if "frozen" in options:
        options["frozen"] = [KEYS.index(key) for key in options["frozen"]]
    strategy = defend(LegacyFedAvg(), seed=0, reference=own if reference else None, **options)
    for round, updates in enumerate(combinations.rounds()):
        results = [
            (
                SimpleNamespace(cid=str(node)),
                FitRes(OK, ndarrays_to_parameters(update.values()), 1, {}),
            )
            for node, update in enumerate(updates)
        ]
        parameters, _ = strategy.aggregate_fit(round, results, [])
    return dict(zip(KEYS, parameters_to_ndarrays(parameters), strict=True))


def by_nvflare(**options):
    aggregator = RobustAggregator(seed=0, **options)
    aggregator._rounds.global_model = START
    for updates in combinations.rounds():
        for site, update in enumerate(updates):
            aggregator.accept_model(
                FLModel(ParamsType.DIFF, update, meta={"client_name": str(site)})
            )
        model = aggregator.aggregate_model()
    return model.params


def by_all_reduce(**options):
    return all_reduced(combinations.rounds(), **options)[-1][0]


@pytest.mark.usefixtures("_in_a_flower_run")
@pytest.mark.parametrize(
    ("entry_point", "run"),
    [
        ("Flower", by_flower),
        ("Flower legacy", by_legacy_flower),
        ("NVFlare", by_nvflare),
        ("PyTorch", by_all_reduce),
    ],
)
def test_every_pair_of_features_works_raises_or_warns(entry_point, run, monkeypatch):
    sketched, run_batch = [False], _defence.run_batch

    def watched(*arguments, **options):
        result, memory = run_batch(*arguments, **options)
        sketched.append(result.sketched)
        return result, memory

    def drive(**options):
        with tempfile.TemporaryDirectory() as folder:
            value = run(log=Path(folder, "log"), **options)
            last = json.loads(Path(folder, "log").read_text().splitlines()[-1])
        return Seen(value, last["codes"], sketched[-1])

    monkeypatch.setattr(_defence, "run_batch", watched)
    assert combinations.problems(entry_point, drive) == {}


@pytest.mark.parametrize("seed", [42, 43, 44, 46, 47, 48, 49, 51])
def test_the_error_bound_holds_in_the_all_reduce(seed):
    cohort = Cohort.drawn(seed)

    def reduced(rows):
        gradients = [
            dict(zip(map(str, range(99)), np.split(row, cohort.edges[1:-1]), strict=False))
            for row in rows
        ]
        [(mean, _)] = all_reduced([gradients], byzantine=cohort.attackers)
        return np.concatenate(list(mean.values()))

    assert worst_error(cohort, reduced) < 4
