"""Time and extra memory at 100 clients x 1M float32, beside Flower's average and ByzFL's CAF."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from rich import print as show
from rich.table import Table

import fedrobust as fr
from simulations.measure import median_seconds, peak_bytes
from simulations.peers import byzfl, flower_rules

CLIENTS, ATTACKERS, DIMENSION = 100, 20, 10**6
LAYER_ENDS = [1_000, 1_064, 150_000, 150_256, 700_000, 700_512, 990_000, 999_990]


def main() -> None:
    array = np.random.default_rng(0).standard_normal((CLIENTS, DIMENSION), dtype=np.float32)
    honest = array[ATTACKERS:]
    array[:ATTACKERS] = honest.mean(axis=0) + 0.5 * honest.std(axis=0)
    layers = [[layer.copy() for layer in np.split(row, LAYER_ENDS)] for row in array]
    forms: dict[str, tuple[Any, list[Any]]] = {
        "array": (array, [([row], 10) for row in array]),
        "state dicts": ([dict(enumerate(own)) for own in layers], [(own, 10) for own in layers]),
    }
    calls: dict[str, Callable[[], object]] = {}
    for form, (ours, theirs) in forms.items():
        calls[f"Flower, {form}"] = partial(flower_rules().aggregate, theirs)
        for rule in ("filter", "que"):
            calls[f"{rule}, {form}"] = partial(fr.aggregate, ours, byzantine=ATTACKERS, rule=rule)
    seconds = median_seconds(calls, repeats=15)
    caf = partial(byzfl("aggregators").CAF(ATTACKERS), torch.from_numpy(array))
    seconds |= median_seconds({"CAF": caf}, repeats=3)

    table = Table("call", "time / Flower's average", "CAF's time / ours", "extra memory / input")
    for form, rule in product(forms, ("filter", "que")):
        name = f"{rule}, {form}"
        table.add_row(
            name,
            f"{seconds[name] / seconds[f'Flower, {form}']:.2f}",
            f"{seconds['CAF'] / seconds[name]:.1f}",
            f"{peak_bytes(calls[name]) / array.nbytes:.1%}",
        )
    show(table, {name: f"{1000 * time:.0f} ms" for name, time in seconds.items()})


if __name__ == "__main__":
    main()
