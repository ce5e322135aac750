"""Four senders into shards, beside bare Ray actors that only add the same pieces up.

Usage: python -m simulations.benchmarks.speed.shards. `make bench` runs it too.
"""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import ray

import fedrobust as fr
from fedrobust.distributed import ShardedAggregator, ray_session
from simulations.benchmarks.cohorts import Array
from simulations.benchmarks.speed.hosts import row_of

SENDERS = 4
TURNS = 4
BUCKETS = 32  # So most updates are averaged into a bucket, which is the slower path.
UPDATES = {10_000: 600, 1_000_000: 160}  # by their number of values


class Adder:
    def __init__(self, size: int) -> None:
        self.total = np.zeros(size, np.float32)

    def add(self, piece: Array) -> None:
        self.total += piece


class Sender:
    def to_shards(self, sharded: ShardedAggregator, clients: range, values: int) -> None:
        update = np.ones(values, np.float32)
        for client in clients:
            assert sharded.submit(client, update)

    def to_adders(self, adders: list[Any], clients: range, values: int) -> None:
        pieces = np.array_split(np.ones(values, np.float32), len(adders))
        for _ in clients:
            ray.get([adder.add.remote(own) for adder, own in zip(adders, pieces, strict=True)])


def _seconds(senders: list[Any], method: str, target: Any, values: int) -> float:
    start = time.perf_counter()
    shares = (range(first, UPDATES[values], SENDERS) for first in range(SENDERS))
    pairs = zip(senders, shares, strict=True)
    ray.get([getattr(sender, method).remote(target, own, values) for sender, own in pairs])
    return time.perf_counter() - start


def rows() -> Iterator[list[str]]:
    actor: Any = ray.remote(num_cpus=0)
    senders = [actor(Sender).remote() for _ in range(SENDERS)]
    for values, updates in UPDATES.items():
        for shards in 2, 8:
            adders = [actor(Adder).remote(values // shards) for _ in range(shards)]
            settings = fr.Aggregator(np.ones(values, np.float32), byzantine=3, buckets=BUCKETS)
            ours = []
            theirs = []
            with ShardedAggregator(settings, shards=shards) as sharded:
                for _ in range(TURNS):
                    ours.append(_seconds(senders, "to_shards", sharded, values))
                    theirs.append(_seconds(senders, "to_adders", adders, values))
                    assert len(sharded.close_round().clients) == updates
            call = f"{updates} updates × {values:,} into {shards} shards"
            yield row_of(call, ours, "bare Ray actors", theirs)


if __name__ == "__main__":
    with ray_session():
        for row in rows():
            print(" | ".join(row), flush=True)
