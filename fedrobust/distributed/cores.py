"""Threads for an actor that reserves no CPU, which Ray would hold to one."""

import os

import ray
from threadpoolctl import threadpool_limits


def use_cores(*, sharers: int) -> None:
    """Let this process use its share of the CPUs that its node has told Ray of."""
    own = ray.get_runtime_context().get_node_id()
    [node] = (node for node in ray.nodes() if node["NodeID"] == own)
    threads = max(int(node["Resources"].get("CPU", 1)) // sharers, 1)
    if os.environ.get("OMP_NUM_THREADS") != str(threads):
        threadpool_limits(threads, "blas")
        os.environ["OMP_NUM_THREADS"] = str(threads)
