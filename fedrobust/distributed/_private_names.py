"""All that we use of Ray beyond its stable API."""

from contextlib import AbstractContextManager
from importlib import import_module
from typing import Any
from unittest.mock import patch

from fedrobust.hosts import RAY

_CONSTANTS = "ray._private.ray_constants"
_RAYLET = "ray._raylet"
_CLUSTERS = "ray.cluster_utils"


def check_session() -> None:
    """Raise unless this Ray has all that keeps a private session private."""
    RAY.require(_CONSTANTS, "ENABLE_RAY_CLUSTER", "RAY_ENABLE_UV_RUN_RUNTIME_ENV")
    RAY.require(
        _RAYLET,
        "Config.initialize",
        "AuthenticationTokenLoader.instance",
        "AuthenticationTokenLoader.reset_cache",
    )


def confined_constants() -> AbstractContextManager[Any]:
    """Ray read these from the environment when it was imported, and has no setter for them."""
    return patch.multiple(
        import_module(_CONSTANTS), ENABLE_RAY_CLUSTER=False, RAY_ENABLE_UV_RUN_RUNTIME_ENV=False
    )


def reread_authentication() -> None:
    """Ray keeps the first mode and token that a process shows it."""
    raylet = import_module(_RAYLET)
    raylet.Config.initialize("")
    raylet.AuthenticationTokenLoader.instance().reset_cache()


def empty_cluster() -> Any:
    """Return a cluster to add nodes to. Nothing runs yet."""
    RAY.require(_CLUSTERS, "Cluster.add_node", "Cluster.address", "Cluster.shutdown")
    return import_module(_CLUSTERS).Cluster(shutdown_at_exit=False)
