"""The two sizes that users meet most: a tiny round, and a few clients with a large model.

Usage: python -m simulations.benchmarks.speed.ends. `make bench` runs it too.
"""

from collections.abc import Iterator
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

import fedrobust as fr
from simulations.benchmarks.speed import contenders
from simulations.benchmarks.speed.inputs import SHAPES, Round
from simulations.benchmarks.speed.workers import Timing, Worker, take_turns

CLIENTS = 10
WIDTH = 768
VOCABULARY = 50_257


def rows() -> Iterator[list[str]]:
    yield from _tiny()
    yield from _language_model()


def _row(call: str, ours: Timing, peer: str, theirs: Timing, memory: str = "") -> list[str]:
    own, other = (f"{1000 * timing.seconds:.3g} ms" for timing in (ours, theirs))
    return [call, own, peer, other, f"{ours.over(theirs):.2f}", memory]


def _tiny() -> Iterator[list[str]]:
    round = Round(SHAPES[0])
    aggregator = fr.Aggregator(round.array[0], byzantine=round.attackers)
    noises = np.random.default_rng(1).standard_normal((50, *round.array.shape), np.float32)
    noises[:, : round.attackers] = 0
    rounds = cycle(round.array + noises)

    def streamed() -> None:
        for client, update in enumerate(next(rounds)):
            aggregator.submit(client, update)
        aggregator.close_round()

    caf = contenders.classical(round)["caf"].peers["ByzFL, torch"]
    calls = partial(fr.aggregate, round.array, byzantine=round.attackers), streamed, caf
    workers = [Worker(call, None, 60) for call in calls]
    take_turns(workers, turns=25, seconds_each=10)
    once, whole, peer = (worker.timing for worker in workers)
    yield _row("`aggregate`, 20 × 650", once, "ByzFL's CAF", peer)
    yield _row("an `Aggregator`'s round, 20 × 650", whole, "ByzFL's CAF", peer)


def _shapes() -> dict[str, tuple[int, ...]]:
    """Return those of distilgpt2, which has 82M values."""
    shapes: dict[str, tuple[int, ...]] = {"tokens": (VOCABULARY, WIDTH), "places": (1024, WIDTH)}
    for block in range(6):
        for name, (inputs, outputs) in enumerate([(1, 3), (1, 1), (1, 4), (4, 1)]):
            shapes[f"{block}.{name}.weight"] = (inputs * WIDTH, outputs * WIDTH)
            shapes[f"{block}.{name}.bias"] = (outputs * WIDTH,)
            shapes[f"{block}.{name}.norm"] = (WIDTH,)
    return shapes


def _language_model() -> Iterator[list[str]]:
    import torch

    def in_place_mean(states: list[Any]) -> Any:
        total = {key: tensor.clone() for key, tensor in states[0].items()}
        for key, tensor in total.items():
            for state in states[1:]:
                tensor.add_(state[key])
            tensor.div_(len(states))
        return total

    # NumPy makes them, since PyTorch's threads would not survive the workers' fork.
    rng = np.random.default_rng(0)
    arrays = [
        {key: rng.random(shape, np.float32) - np.float32(0.5) for key, shape in _shapes().items()}
        for _ in range(CLIENTS)
    ]
    full = [{key: torch.from_numpy(array) for key, array in own.items()} for own in arrays]
    half = [
        {key: torch.from_numpy(_upper_half(a)).view(torch.bfloat16) for key, a in own.items()}
        for own in arrays
    ]
    calls = [partial(fr.aggregate, states, byzantine=2) for states in (full, half)]
    workers = [Worker(call, None, 60) for call in (*calls, partial(in_place_mean, full))]
    take_turns(workers, turns=7, seconds_each=20)
    wide, narrow, mean = (worker.timing for worker in workers)
    size = sum(array.nbytes for array in arrays[0].values())
    call = f"`aggregate`, {CLIENTS} state dicts × 82M"
    yield _row(call, wide, "an in-place torch mean", mean, f"{(wide.peak or 0) / size:.2f} results")
    memory = f"{2 * (narrow.peak or 0) / size:.2f} results"
    yield _row("those state dicts in bfloat16", narrow, "our float32", wide, memory)


def _upper_half(array: Any) -> Any:
    return np.ascontiguousarray(array.view(np.int16)[..., 1::2])


if __name__ == "__main__":
    for row in rows():
        print(" | ".join(row), flush=True)
