"""All that we use of Ray beyond its stable API."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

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


@contextmanager
def replaced(module: ModuleType, **values: object) -> Iterator[None]:
    """Give the module's names these values, and then their own again."""
    before = {name: getattr(module, name) for name in values}
    try:
        vars(module).update(values)
        yield
    finally:
        vars(module).update(before)


def confined_constants() -> AbstractContextManager[None]:
    """Ray read these from the environment when it was imported, and has no setter for them."""
    return replaced(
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
