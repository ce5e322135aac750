"""A Flower that lacks one of the private names that we use is refused when the adapter loads."""

import runpy
from importlib import import_module

import pytest

from fedrobust.hosts import UnsupportedVersionError
from fedrobust.integrations import _needs
from fedrobust.integrations.flower import _private_names as names

SECAGG = names.WorkflowState.__module__
USED = [
    "flwr.common.constant.SUPERLINK_NODE_ID",
    "flwr.common.constant.ErrorCode.NODE_UNAVAILABLE",
    "flwr.server.workflow.constant.Key.CURRENT_ROUND",
    "flwr.serverapp.strategy.strategy_utils.sample_nodes",
    f"{SECAGG}.combine_shares",
    *(f"{names.compat.__name__}.{name}" for name in names.CONVERSIONS),
    *(f"{SECAGG}.Key.{name}" for name in names.SECAGG_KEYS),
    *(f"{SECAGG}.SecAggPlusWorkflow.{name}" for name in names.SECAGG_STAGES),
]


def refusal():
    with pytest.raises(UnsupportedVersionError, match="flwr>=") as raised, _needs("flwr", "flower"):
        runpy.run_path(names.__file__)
    return str(raised.value)


@pytest.mark.parametrize("path", USED)
def test_a_missing_name_is_refused(path, monkeypatch):
    monkeypatch.delattr(path)
    assert path.rpartition(".")[2] in refusal()


@pytest.mark.parametrize("field", names.SECAGG_STATE)
def test_a_missing_field_of_the_secure_sums_state_is_refused(field, monkeypatch):
    monkeypatch.delitem(import_module(SECAGG).WorkflowState.__dataclass_fields__, field)
    assert field in refusal()
