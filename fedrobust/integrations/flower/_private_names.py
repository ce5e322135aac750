"""All that we use of Flower beyond its public API. Importing the adapter checks that it exists."""

from dataclasses import fields

from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.compat.common import recorddict_compat as compat
from flwr.server.workflow.constant import MAIN_CONFIGS_RECORD, MAIN_PARAMS_RECORD
from flwr.server.workflow.constant import Key as WorkflowKey
from flwr.server.workflow.secure_aggregation.secaggplus_workflow import (
    RECORD_KEY_CONFIGS,
    Key,
    WorkflowState,
    bytes_to_private_key,
    bytes_to_public_key,
    combine_shares,
    generate_shared_key,
)
from flwr.serverapp.strategy.strategy_utils import aggregate_metricrecords, sample_nodes

from fedrobust.hosts import FLOWER

__all__ = [
    "CURRENT_ROUND",
    "MAIN_CONFIGS_RECORD",
    "MAIN_PARAMS_RECORD",
    "RECORD_KEY_CONFIGS",
    "SUPERLINK_NODE_ID",
    "UNAVAILABLE",
    "Key",
    "WorkflowState",
    "aggregate_metricrecords",
    "bytes_to_private_key",
    "bytes_to_public_key",
    "combine_shares",
    "compat",
    "generate_shared_key",
    "sample_nodes",
]

CURRENT_ROUND = WorkflowKey.CURRENT_ROUND
UNAVAILABLE = (
    ErrorCode.NODE_UNAVAILABLE,
    ErrorCode.MESSAGE_UNAVAILABLE,
    ErrorCode.REPLY_MESSAGE_UNAVAILABLE,
)
CONVERSIONS = (
    "arrayrecord_to_parameters",
    "getparametersins_to_recorddict",
    "parameters_to_arrayrecord",
    "recorddict_to_fitres",
    "recorddict_to_getparametersres",
)
SECAGG_KEYS = (
    "CIPHERTEXT_LIST",
    "DESTINATION_LIST",
    "MASKED_PARAMETERS",
    "NODE_ID_LIST",
    "PUBLIC_KEY_1",
    "PUBLIC_KEY_2",
    "SHARE_LIST",
)
# An override of a stage that was renamed would never run, nor would a field that we set be read.
SECAGG_STAGES = ("setup_stage", "share_keys_stage", "collect_masked_vectors_stage", "unmask_stage")
SECAGG_STATE = (
    "active_node_ids",
    "aggregate_ndarrays",
    "failures",
    "legacy_results",
    "nid_to_neighbours",
    "nid_to_proxies",
    "nid_to_publickeys",
    "sampled_node_ids",
    "threshold",
)


def _check() -> None:
    FLOWER.require(compat.__name__, *CONVERSIONS)
    FLOWER.require(WorkflowState.__module__, *(f"Key.{own}" for own in SECAGG_KEYS))
    FLOWER.require("flwr.server.workflow", *(f"SecAggPlusWorkflow.{own}" for own in SECAGG_STAGES))
    present = {field.name for field in fields(WorkflowState)}
    for name in SECAGG_STATE:
        if name not in present:
            raise FLOWER.lacks(f"WorkflowState.{name}")


_check()
