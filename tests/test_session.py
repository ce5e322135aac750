import os
import subprocess
import sys
from importlib import import_module
from types import SimpleNamespace

import pytest
import ray

from fedrobust.distributed.session import loopback_cluster, ray_session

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


@pytest.mark.parametrize(
    "name",
    [
        "ray._private.ray_constants:",
        "ray._private.ray_constants:ENABLE_RAY_CLUSTER",
        "ray._private.ray_constants:RAY_ENABLE_UV_RUN_RUNTIME_ENV",
        "ray._raylet:",
        "ray._raylet:Config",
        "ray._raylet:Config.initialize",
        "ray._raylet:AuthenticationTokenLoader",
        "ray._raylet:AuthenticationTokenLoader.instance",
        "ray._raylet:AuthenticationTokenLoader.reset_cache",
        "ray.cluster_utils:",
        "ray.cluster_utils:Cluster",
        "ray.cluster_utils:Cluster.add_node",
        "ray.cluster_utils:Cluster.address",
        "ray.cluster_utils:Cluster.shutdown",
    ],
)
def test_nothing_starts_without_a_private_name_of_ray(name, monkeypatch):
    def start(*_, **__):
        pytest.fail("Ray would have started")

    monkeypatch.setattr(ray, "init", start)
    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    monkeypatch.setattr("ray.cluster_utils.Cluster.add_node", start)
    module, _, path = name.partition(":")
    monkeypatch.setitem(sys.modules, module, without(import_module(module), path))
    session = loopback_cluster(1) if module == "ray.cluster_utils" else ray_session()
    before = dict(os.environ)
    message = f"ray {ray.__version__}.*{module}.*{path}.*ray>=2.55"
    with pytest.raises(ImportError, match=message), session:
        pass
    assert dict(os.environ) == before


def without(owner, path):
    """Return a copy of a module or a class that lacks a dotted path. Ray's own are immutable."""
    if not path:
        return None
    first, _, rest = path.partition(".")
    names = {name: value for name, value in vars(owner).items() if name != first}
    if rest:
        names[first] = without(getattr(owner, first), rest)
    return SimpleNamespace(**names)
