"""All that we use of NVFlare beyond its public API."""

from typing import Any

from nvflare.app_common.workflows.fedavg import FedAvg
from nvflare.app_common.workflows.model_controller import ModelController

from fedrobust.hosts import NVFLARE


def check_error_option() -> None:
    """Raise unless `ignore_result_errors` can work. No job is needed for this."""
    ignore_result_errors(FedAvg())


def ignore_result_errors(controller: Any) -> bool:
    """Set a workflow's option of that name, and return whether it is of a kind that has one."""
    if isinstance(controller, ModelController):
        NVFLARE.require_on(controller, "_ignore_result_error")
        controller._ignore_result_error = True
        return True
    if hasattr(controller, "ignore_result_error"):  # It is public in ScatterAndGather.
        controller.ignore_result_error = True
        return True
    return False
