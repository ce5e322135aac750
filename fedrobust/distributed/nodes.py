"""A place and threads for actors that reserve nothing."""

import os
import secrets
from collections.abc import Callable
from typing import Any

import ray
from threadpoolctl import threadpool_limits


def on_node(node_id: str) -> dict[str, Any]:
    """Return the options that keep an actor on this node while it lives, and then on any."""
    # Ray ignores a soft node affinity for an actor that reserves nothing, but not its labels.
    return {
        "scheduling_strategy": "DEFAULT",  # It leaves the placement group of the caller.
        "label_selector": {"ray.io/node-id": node_id},
        "fallback_strategy": [{"label_selector": {}}],
    }


def nodes_in_turn(count: int) -> list[str]:
    """Return a living node for each of `count` actors, as evenly as they go.

    Ray's own "SPREAD" shares its turns among all who use it, so it can put them all on one node.
    """
    living = [node["NodeID"] for node in _nodes() if node["Alive"]]
    first = secrets.randbelow(len(living))  # Small aggregators should not crowd the same nodes.
    return [living[(first + turn) % len(living)] for turn in range(count)]


def use_cores(*, sharers: int) -> None:
    """Let this process use its share of its node's CPUs. Ray would hold it to one thread."""
    own = ray.get_runtime_context().get_node_id()
    [node] = (node for node in _nodes() if node["NodeID"] == own)
    threads = max(int(node["Resources"].get("CPU", 1)) // sharers, 1)
    if os.environ.get("OMP_NUM_THREADS") != str(threads):
        threadpool_limits(threads, "blas")
        os.environ["OMP_NUM_THREADS"] = str(threads)


def _nodes() -> list[dict[str, Any]]:
    nodes: Callable[[], list[dict[str, Any]]] = ray.nodes  # It has no annotations.
    return nodes()
