import subprocess
import sys

import pytest

SCRIPT = """
import os, subprocess, sys, ray
from fedrobust.distributed import ray_session
from fedrobust.distributed.session import loopback_cluster

ASK = "import sys; from ray._raylet import GcsClient; GcsClient(sys.argv[1]).internal_kv_get(b'k')"
with ray_session(cpus=1):
    address = ray.get_runtime_context().gcs_address
    for token in (os.environ["RAY_AUTH_TOKEN"], "wrong"):
        variables = os.environ | {"RAY_AUTH_TOKEN": token, "RAY_py_gcs_connect_timeout_s": "2"}
        print(subprocess.call([sys.executable, "-c", ASK, address], env=variables) == 0)
print("RAY_AUTH_MODE" in os.environ)
with loopback_cluster(1) as address, ray_session(address=address):  # It has another token.
    print(ray.get(ray.put(7)))
"""


@pytest.mark.ray
def test_a_session_needs_its_token_and_then_forgets_it():
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=200, check=False
    )
    assert run.stdout.split() == ["True", "False", "False", "7"], run.stderr
