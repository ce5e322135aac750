import os
import sys

import pytest

os.environ |= {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1"}
os.environ["OMP_NUM_THREADS"] = "1"  # Tests run side by side, and PyTorch's idle threads spin.
os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"

# Scripts that the tests start. The search for doctests would import them, and so run them.
collect_ignore = ["ddp_jobs.py", "five_ranks.py", "sharded_jobs.py", "nvflare_jobs"]


@pytest.fixture(params=["MessageApi", "LegacyApi"])
def api(request):
    import flower_apis  # Flower must not load before the variables above are set.

    return getattr(flower_apis, request.param)()


@pytest.fixture
def _in_a_flower_run(monkeypatch):
    """Flower makes messages only inside a run."""
    from flwr.supercore.task_identity import TaskIdentity

    for name in ("_task_id", "_run_id", "_node_id"):
        monkeypatch.setattr(TaskIdentity, name, 1)
