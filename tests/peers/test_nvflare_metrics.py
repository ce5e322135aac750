"""Sites' metrics under FedAvg, with our aggregator and with NVFlare's own average."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from nvflare.apis.fl_context import FLContext
from nvflare.app_common.abstract.fl_model import FLModel, ParamsType
from nvflare.app_common.aggregators.weighted_aggregation_helper import WeightedAggregationHelper
from nvflare.app_common.workflows.fedavg import FedAvg

from fedrobust.integrations.nvflare import RobustAggregator

NUMBERS = {
    "float": float,
    "int": lambda x: int(10 * x),
    "bool": lambda x: x > 0.3,
    "NumPy scalar": np.float32,
    "0-d array": np.array,
    "0-d tensor": torch.tensor,
    "one-element tensor": lambda x: torch.tensor([x]),
    "tensor with a gradient": lambda x: torch.tensor(x, requires_grad=True),
    "fraction": Fraction,
}
KINDS = NUMBERS | {
    "matrix": lambda x: np.eye(2) * x,
    "counts": lambda x: np.arange(3) * int(10 * x),
    "tensor of counts": lambda x: torch.arange(3) * int(10 * x),
    "half precision": lambda x: torch.full((3,), x, dtype=torch.bfloat16),
    "complex": lambda x: x * 1j,
    "empty": lambda x: np.zeros(0),
    "with NaN": lambda x: np.array([x, np.nan]),
    "series": lambda x: pd.Series({"cat": x, "dog": 1.0}),
    "list": lambda x: [x],
    "text": str,
    "dict": lambda x: {"inner": x},
    "none": lambda x: None,
}
HOSTILE = [
    *(np.nan, np.inf, -np.inf, 1e308, -1e308, 10**400, 1j, "text", b"bytes", None, [1.0], {}),
    *(np.ones(7), np.ones((5, 1, 1)), np.zeros((0, 0)), np.array(np.nan), np.float16(6e4)),
    *(np.array(None), np.array("text"), np.timedelta64(1), np.array(1j), np.full((2, 2), np.nan)),
    *(torch.ones(7), torch.tensor(1j), torch.tensor(torch.nan), torch.ones(()).to("meta")),
    *(torch.eye(2).to_sparse(), torch.ones(()).to(torch.float8_e4m3fn), torch.full((3,), 3e38)),
]


def outcome(metrics, byzantine=None, steps=()):
    """Return FedAvg's workflow after a round, and its aggregate."""
    aggregator = None if byzantine is None else RobustAggregator(byzantine)
    workflow = FedAvg(aggregator=aggregator, stop_cond="score >= 100")
    workflow.fl_ctx, workflow.current_round = FLContext(), 0
    workflow.info = workflow.warning = lambda *_: None
    workflow._aggr_helper = WeightedAggregationHelper()
    workflow._aggr_metrics_helper = WeightedAggregationHelper()
    for site, own in metrics.items():
        count = dict(steps).get(site, site + 1)
        meta = {"client_name": f"site-{site}", "NUM_STEPS_CURRENT_ROUND": count}
        params = {"w": np.full(3, site / 9)}
        workflow._aggregate_one_result(FLModel(ParamsType.DIFF, params, metrics=own, meta=meta))
    return workflow, workflow._get_aggregated_result()


def means(metrics, byzantine=None):
    return outcome(metrics, byzantine)[1].metrics or {}


def as_numbers(value):
    return np.asarray(value.detach().double() if torch.is_tensor(value) else value, complex)


@pytest.mark.parametrize("byzantine", [0, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_passes_as_it_does_without_us(kind, byzantine):
    metrics = {site: {"loss": site, "own": KINDS[kind](site / 9)} for site in range(7)}
    expected, found = means(metrics), means(metrics, byzantine)
    assert repr(found) == repr(expected)
    assert list(map(type, found.values())) == list(map(type, expected.values()))


@given(st.lists(st.sampled_from(list(NUMBERS)[:6]), min_size=7, max_size=7), st.integers(0, 3))
def test_honest_sites_may_spell_a_number_in_different_ways(kinds, byzantine):
    metrics = {s: {"score": NUMBERS[k](s / 9), f"loss {s}": s} for s, k in enumerate(kinds)}
    expected, found = means(metrics), means(metrics, byzantine)
    assert {k: float(x) for k, x in found.items()} == pytest.approx(
        {k: float(x) for k, x in expected.items()}, rel=1e-5
    )


@pytest.mark.parametrize("usual", [np.array, torch.tensor])
def test_one_sites_array_counts_though_it_is_of_another_type(usual):
    metrics = {site: {"recall": usual([site, 1.0])} for site in range(5)}
    expected = means(metrics)["recall"]
    metrics[0] = {"recall": np.array([0, 1], np.int8)}
    found = means(metrics, 1)["recall"]
    assert (type(found), found.dtype) == (type(expected), expected.dtype)
    assert found.tolist() == pytest.approx(expected.tolist())


def test_a_site_without_metrics_voids_them_only_without_a_budget():
    metrics = {0: None, 1: {"loss": 1.0}, 2: {"loss": 1.0}}
    assert means(metrics, 0) == means(metrics) == {}
    assert means(metrics, 1) == {"loss": 1.0}


def test_shapes_that_nvflare_cannot_add_leave_the_usual_one(caplog):
    metrics = {site: {"recall": np.ones(3 if site else 2), "loss": 2.0} for site in range(4)}
    found = means(metrics, 0)
    assert (found["recall"].tolist(), found["loss"]) == ([1, 1, 1], 2)
    assert "metrics['recall'] of 'site-0'" in caplog.text


@pytest.mark.parametrize("kind", [*NUMBERS, "matrix", "tensor of counts", "half precision", "none"])
def test_f_sites_cannot_break_a_metric(kind):
    honest = {site: {"score": KINDS[kind](site / 9)} for site in range(2, 7)}
    expected = means(honest).get("score")
    for value in HOSTILE:
        workflow, model = outcome({0: {"score": value}, 1: {"score": value}} | honest, 2)
        found = (model.metrics or {}).get("score")
        if expected is None:
            assert found is None or (type(found) is float and np.isfinite(found)), value
        else:
            assert type(found) is type(expected), value
            assert as_numbers(found).shape == as_numbers(expected).shape, value
            assert np.isfinite(as_numbers(found)).all(), value
        if kind in NUMBERS or expected is None:
            workflow.should_stop(model.metrics)


@pytest.mark.parametrize("steps", [1e-320, 1e5, 1e99, 1e300, torch.ones(2), torch.tensor(1j)])
def test_a_claimed_count_cannot_break_a_metric(steps):
    metrics = {site: {"score": torch.tensor(0.5).half()} for site in range(5)}
    _, model = outcome(metrics, 1, {0: steps})
    assert float(model.metrics["score"]) == pytest.approx(0.5, abs=0.01)
