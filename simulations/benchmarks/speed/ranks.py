"""The all-reduce and a DDP step on four ranks, beside PyTorch's own, and a sharded rank's memory.

Usage: python -m simulations.benchmarks.speed.ranks. `make bench` runs it too.
"""

import os
import re
import time
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.tensor import DTensor, Shard

from fedrobust.integrations.torch import RobustAllReduce, defend
from simulations.benchmarks.speed.hosts import row_of

VALUES = 25_000_000
LEAVES = 20
TURNS = 9
STEPS = 30  # in each turn


def _seconds(call: Callable[[], Any]) -> float:
    dist.barrier()
    start = time.perf_counter()
    call()
    dist.barrier()
    return time.perf_counter() - start


def _all_reduce() -> list[str]:
    parameters = [torch.zeros(VALUES // LEAVES, requires_grad=True) for _ in range(LEAVES)]
    robust = RobustAllReduce(byzantine=1)
    flat = torch.empty(VALUES)

    def timed(call: Callable[[], Any]) -> float:
        for parameter, piece in zip(parameters, flat.normal_().chunk(LEAVES), strict=True):
            parameter.grad = piece
        return _seconds(call)

    calls = partial(robust, parameters), partial(dist.all_reduce, flat)
    ours, theirs = np.transpose([[timed(call) for call in calls] for _ in range(TURNS)]).tolist()
    return row_of("`RobustAllReduce`, 4 ranks × 25M", ours, "gloo's `all_reduce`", theirs)


def _ddp_step() -> list[str]:
    layers = nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 10)
    module = nn.Sequential(*layers)
    models = [nn.parallel.DistributedDataParallel(deepcopy(module)) for _ in range(2)]
    defend(models[0], byzantine=1)

    def train(model: Any) -> None:
        optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
        for _ in range(STEPS):
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(torch.randn(32, 64)), torch.randint(10, (32,)))
            loss.backward()
            optimizer.step()

    turns = [[_seconds(partial(train, own)) / STEPS for own in models] for _ in range(TURNS)]
    ours, theirs = np.transpose(turns).tolist()
    return row_of("a DDP step, 4 ranks × 26,000", ours, "plain DDP", theirs)


def _memory(field: str) -> int:
    [size] = re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    return 1024 * int(size)


def _sharded(dtype: Any) -> list[str]:
    mesh = dist.init_device_mesh("cpu", (3, 2), mesh_dim_names=("replicate", "shard"))
    group = mesh["replicate"].get_group()
    flat = torch.empty(VALUES, dtype=dtype)
    pieces = [DTensor.from_local(own, mesh["shard"], [Shard(0)]) for own in flat.chunk(LEAVES)]
    parameters = [nn.Parameter(piece) for piece in pieces]
    robust = RobustAllReduce(byzantine=1, group=group)

    def timed(call: Callable[[], Any]) -> float:
        flat.normal_()
        for parameter, piece in zip(parameters, pieces, strict=True):
            parameter.grad = piece
        return _seconds(call)

    flat.normal_()
    Path("/proc/self/clear_refs").write_text("5")
    before = _memory("VmRSS")
    ours = [timed(partial(robust, parameters)) for _ in range(4)]
    extra = (_memory("VmHWM") - before) / flat.nbytes
    theirs = [timed(partial(dist.all_reduce, flat, group=group)) for _ in range(4)]
    call = f"`RobustAllReduce`, 3 replicas × 2 shards × 25M {str(dtype).removeprefix('torch.')}"
    return row_of(call, ours, "gloo's `all_reduce`", theirs, f"{extra:.2f} shards")


def _rank(rank: int, size: int, folder: str, measures: list[Callable[[], list[str]]]) -> None:
    dist.init_process_group("gloo", Path(folder, "store").as_uri(), rank=rank, world_size=size)
    torch.manual_seed(rank)
    for measure in measures:
        row = measure()
        if rank == 0:
            print(" | ".join(row), flush=True)
    dist.destroy_process_group()


if __name__ == "__main__":
    os.environ |= {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    sharded = [partial(_sharded, dtype) for dtype in (torch.float32, torch.bfloat16)]
    for size, measures in (4, [_all_reduce, _ddp_step]), (6, sharded):
        with TemporaryDirectory() as folder:
            torch.multiprocessing.spawn(_rank, (size, folder, measures), size)
