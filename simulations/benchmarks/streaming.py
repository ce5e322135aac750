"""Memory and time of `Aggregator` as the clients and the rounds grow."""

import gc
import time
import tracemalloc
from functools import partial

import numpy as np

import fedrobust as fr
from simulations.benchmarks.cohorts import Array
from simulations.benchmarks.measure import median_seconds, peak_bytes

DIMENSION, BUCKETS, ATTACKERS = 100_000, 128, 20


def one_round(clients: int, pool: Array) -> None:
    aggregator = fr.Aggregator(pool[0], byzantine=ATTACKERS, buckets=BUCKETS)
    for client in range(clients):
        update = pool[client % len(pool)]
        aggregator.submit(client, 1e6 * update if client < ATTACKERS else update)
    aggregator.close_round()


def growth_over_rounds(pool: Array) -> int:
    """Return the bytes gained from round 200 to round 2,000, with new client ids in each."""
    aggregator = fr.Aggregator(pool[0], byzantine=2, buckets=8, mode=fr.Buffered(size=len(pool)))
    tracemalloc.start()
    sizes = []
    for rounds in (200, 2000):
        while aggregator.round < rounds:
            for client, update in enumerate(pool):
                aggregator.submit(f"{aggregator.round}/{client}", update)
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    return sizes[1] - sizes[0]


def large_budget() -> None:
    """1,000 clients x 1M float32, a fifth of them Byzantine, with the default settings."""
    rng = np.random.default_rng(0)
    aggregator = fr.Aggregator(np.zeros(10**6, np.float32), byzantine=0.2)
    for client in range(1000):
        aggregator.submit(client, rng.standard_normal(10**6, np.float32) + 0.5 * (client < 200))
    start = time.perf_counter()
    weight = aggregator.close_round().weights[:200].sum()
    print(f"Closed in {time.perf_counter() - start:.1f} s; the attackers kept {weight:.2%}")


def main() -> None:
    print(f"1,000 clients x 1M, 20% Byzantine: {peak_bytes(large_budget) / 1e6:.0f} MB of heap")
    pool = np.random.default_rng(0).standard_normal((211, DIMENSION), dtype=np.float32)
    calls = {f"{clients:,}": partial(one_round, clients, pool) for clients in (1_000, 10_000)}
    few, many = median_seconds(calls, repeats=5).values()
    small, large = map(peak_bytes, calls.values())
    print(f"10,000 clients peak at {large / (BUCKETS * pool[0].nbytes):.2f}x the buckets' size")
    print(
        f"10x the clients: {many / few:.1f}x the time, {(large - small) / 9000:.0f} bytes a client"
    )
    print(f"2,000 rounds: {growth_over_rounds(pool[:12, :500]):+,} bytes after the first 200")


if __name__ == "__main__":
    main()
