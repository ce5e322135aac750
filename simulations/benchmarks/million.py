"""Real rounds through edges and shards on three nodes, up to a million clients, and a formula.

Usage: python -m simulations.benchmarks.million. It needs Linux, and about 3 minutes.
"""

import re
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import ray
from scipy.optimize import nnls

import fedrobust as fr
from fedrobust.distributed import ShardedAggregator, ray_session
from fedrobust.distributed.session import loopback_cluster
from simulations.benchmarks.audited import print_row
from simulations.benchmarks.cohorts import Array

NODES = 3
BLOCK = 100  # clients whose updates are drawn at once
PUSH = 1e4  # An attacker sends this multiple of the true mean, reversed.


class Job(NamedTuple):
    clients: int
    attackers: int
    values: int
    edges: int
    edge_buckets: int
    shards: int

    @property
    def buckets(self) -> int:
        return self.edges * self.edge_buckets

    @property
    def terms(self) -> list[float]:
        """What the time is taken to be linear in."""
        n, d, k = self.clients, self.values, self.buckets
        return [n, n * d, k * (self.shards + 1), k**3]

    @property
    def shard_bytes(self) -> float:
        return 15e6 + 4 * self.buckets * self.values / self.shards + 50 * self.buckets**2

    @property
    def coordinator_bytes(self) -> float:
        return 20e6 + 60 * self.buckets**2


FITTED = [
    Job(50_000, 20, 100, 10, 20, 3),
    Job(20_000, 20, 20_000, 10, 20, 3),
    Job(10_000, 50, 1000, 25, 20, 6),
    Job(10_000, 100, 1000, 60, 20, 2),
]
PREDICTED = [Job(10_000, 20, 200_000, 15, 20, 3), Job(1_000_000, 200, 1000, 100, 20, 3)]


def run_edge(job: Job, name: int, tiers: fr.Tiers, root: Any) -> tuple[Array, Array, float]:
    """Return the sum of the honest updates, that of all, and the seconds spent drawing them."""
    rng = np.random.default_rng(name)
    edge = tiers.edge(np.zeros(job.values, np.float32))
    honest = np.zeros(job.values)
    hostile = np.zeros(job.values)
    drawing = 0.0
    clients = range(name, job.clients, job.edges)
    for first in range(0, len(clients), BLOCK):
        start = time.thread_time()
        block = np.array(clients[first : first + BLOCK])
        updates = 1 + 10 * (rng.random((len(block), job.values), np.float32) - 0.5)
        is_hostile = block < job.attackers
        updates[is_hostile] = -PUSH
        honest += updates[~is_hostile].sum(axis=0)
        hostile += updates[is_hostile].sum(axis=0)
        drawing += time.thread_time() - start
        for client, update in zip(block.tolist(), updates, strict=True):
            edge.submit(client, update)
    assert all(tiers.deliver(root, name, edge.close_round()))
    return honest, honest + hostile, drawing


def memory(_: object, field: str) -> int:
    [size] = re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    return 1024 * int(size)


def measure(job: Job) -> tuple[float, list[str]]:
    """Return the seconds, and the other cells of its row."""
    tiers = fr.Tiers(byzantine=job.attackers, edge_buckets=job.edge_buckets)
    model = np.zeros(job.values, np.float32)
    settings = fr.Aggregator(model, byzantine=tiers.root_budget, buckets=job.buckets, spill=False)
    edge: Any = ray.remote(num_cpus=1)(run_edge)
    with ShardedAggregator(settings, shards=job.shards, timeout=600) as root:
        actors = root.shards[0], root.actor
        idle = ray.get([own.__ray_call__.remote(memory, "VmRSS") for own in actors])
        start = time.perf_counter()
        sums = ray.get([edge.remote(job, name, tiers, root) for name in range(job.edges)])
        collected = time.perf_counter()
        value = root.close_round().value
        end = time.perf_counter()
        peaks = ray.get([own.__ray_call__.remote(memory, "VmHWM") for own in actors])
    honest, everyone, drawing = (sum(part) for part in zip(*sums, strict=True))
    truth = honest / (job.clients - job.attackers)
    errors = (np.sqrt(np.mean((own - truth) ** 2)) for own in (value, everyone / job.clients))
    formulas = job.shard_bytes, job.coordinator_bytes
    sizes = zip(peaks, idle, formulas, strict=True)
    cells = [f"{end - collected:.1f}"]
    cells += [f"{(peak - base) / 1e6:.0f} ({formula / 1e6:.0f})" for peak, base, formula in sizes]
    return end - start - drawing / 2, [*cells, *(f"{error:.2g}" for error in errors)]


def main() -> None:
    measure(Job(1000, 1, 10, 10, 2, 1))  # The edges' processes start.
    jobs = FITTED + PREDICTED
    seconds, rows = zip(*map(measure, jobs), strict=True)
    relative = [np.divide(job.terms, own) for job, own in zip(FITTED, seconds, strict=False)]
    scales = np.max(relative, axis=0)
    rates = nnls(relative / scales, np.ones(len(FITTED)))[0] / scales
    print("seconds for each of n, nd, k(s + 1), k³:", *(f"{rate:.2g}" for rate in rates))
    print_row(
        "n", "f", "d", "k", "s", "seconds", "closing", "shard", "coordinator", "error", "mean"
    )
    for job, own, cells in zip(jobs, seconds, rows, strict=True):
        sizes = job.clients, job.attackers, job.values, job.buckets, job.shards
        print_row(*(f"{size:,}" for size in sizes), f"{own:.1f} ({rates @ job.terms:.1f})", *cells)


if __name__ == "__main__":
    with loopback_cluster(nodes=NODES) as address, ray_session(address=address):
        main()
