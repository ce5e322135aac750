"""Ranks as threads, for tests that need up to 40 of them. The others use real processes."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest import mock

import torch

from fedrobust.integrations.torch import RobustAllReduce, _replicas


class Collectives:
    """The few calls of `torch.distributed` that the all-reduce makes."""

    group = SimpleNamespace(WORLD=None)

    def __init__(self, size):
        self.size = size
        self.own = threading.local()
        self.barrier = threading.Barrier(size, timeout=60)
        self._posted = [None] * size

    def get_rank(self, group=None):
        return self.own.rank

    def get_process_group_ranks(self, group):
        return list(range(self.size))

    def all_gather(self, outputs, tensor, group):
        for output, theirs in zip(outputs, self._everyones(tensor), strict=True):
            output.copy_(theirs)

    def all_to_all_single(self, output, tensor, group):
        parts = [theirs.chunk(self.size)[self.own.rank] for theirs in self._everyones(tensor)]
        output.copy_(torch.cat(parts))

    def broadcast(self, tensor, source, group, async_op):
        tensor.copy_(self._everyones(tensor)[source])
        return SimpleNamespace(wait=lambda: None)

    def _everyones(self, tensor):
        self._posted[self.own.rank] = tensor.clone()
        self.barrier.wait()
        posted = list(self._posted)
        self.barrier.wait()
        return posted


def all_reduced(steps, **options):
    """Reduce each step's gradients: a dict for each rank. Return the means and the reductions."""
    collectives = Collectives(len(steps[0]))

    def run(rank):
        collectives.own.rank = rank
        outcomes = []
        try:
            all_reduce = RobustAllReduce(**options)
            for gradients in steps:
                named = {}
                for name, gradient in gradients[rank].items():
                    named[name] = torch.nn.Parameter(torch.tensor(gradient))
                    named[name].grad = torch.tensor(gradient)
                reduction = all_reduce(named.items())
                outcomes.append(({name: p.grad.numpy() for name, p in named.items()}, reduction))
        except Exception:
            collectives.barrier.abort()
            raise
        return outcomes

    with (
        mock.patch.object(_replicas, "dist", collectives),
        ThreadPoolExecutor(collectives.size) as pool,
    ):
        first, *others = pool.map(run, range(collectives.size))
    for outcomes in others:
        for (mean, _), (expected, _) in zip(outcomes, first, strict=True):
            assert all(mean[name].tobytes() == expected[name].tobytes() for name in mean)
    return first
