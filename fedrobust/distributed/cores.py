"""Threads for an actor that reserves no CPU, which Ray would hold to one."""

import os
from typing import Any

import ray
from threadpoolctl import threadpool_limits


def use_cores(*, sharers: int) -> None:
    """Let this process use its share of the CPUs that its node has told Ray of."""
    own = ray.get_runtime_context().get_node_id()
    nodes: Any = ray.nodes
    [node] = (node for node in nodes() if node["NodeID"] == own)
    threads = max(int(node["Resources"].get("CPU", 1)) // sharers, 1)
    if os.environ.get("OMP_NUM_THREADS") != str(threads):
        threadpool_limits(threads, "blas")
        os.environ["OMP_NUM_THREADS"] = str(threads)
