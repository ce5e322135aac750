"""What aligning the clients costs when nobody attacks, also on classes of uneven sizes.

Usage: python -m simulations.benchmarks.aligning. It resumes from build/training.
"""

from statistics import fmean
from typing import Any

import numpy as np

import fedrobust as fr
from fedrobust.distributed import ray_session
from simulations.benchmarks import audited
from simulations.benchmarks.agreement.parts import fashion_mnist
from simulations.benchmarks.audited import ALIGNED, FIFTH, FRESH_SEEDS, print_row, skew

RATES = (0.3, 0.6, 1.2)
TAIL = np.geomspace(1, 0.01, 10)  # the share of each class's rows that is kept
CONTENDERS: list[dict[str, Any]] = [
    {"rule": "mean", "budget": 0},
    ALIGNED,
    ALIGNED | {"align_labels": 0.5},
]


def long_tailed() -> Any:
    rng = np.random.default_rng(0)
    parts = []
    for pixels, labels in fashion_mnist():
        is_kept = rng.random(len(labels)) < TAIL[labels]
        small = pixels[is_kept].reshape(-1, 14, 2, 14, 2).mean(axis=(2, 4))
        parts.append((small.reshape(-1, 196) - np.float32(0.3), labels[is_kept]))
    return tuple(parts)


def linear(features: int, classes: int) -> Any:
    import torch

    return torch.nn.Linear(features, classes)


def on_the_long_tail(contender: dict[str, Any], offsets: Any) -> str:
    """Return the accuracy over all test rows, and the mean of each class's."""
    scenario = FIFTH | skew(0.1) | contender | {"learning_rate": 1.2, "seed": FRESH_SEEDS}
    scenario["data"] = f"{__file__}:long_tailed"
    scenario["task"] = {"name": "torch", "module": f"{__file__}:linear"}
    _, (features, labels) = long_tailed()
    overall = []
    by_class = []
    for outcome in audited.run(scenario | {"save_model": True}):
        model = np.load(audited.OUT / "other" / "models" / f"{outcome.key}.npz")
        logits = features @ model["weight"].T + model["bias"] + offsets
        is_right = logits.argmax(axis=1) == labels
        overall.append(100 * is_right.mean())
        by_class.append(100 * np.mean(np.bincount(labels, is_right) / np.bincount(labels)))
    return f"{fmean(overall):.1f} / {fmean(by_class):.1f}"


def main() -> None:
    print_row("partition", "plain mean", "ours, all aligned", "ours, half aligned")
    for name, partition in ("IID", {}), ("Dirichlet 0.1", skew(0.1)):
        found = (audited.calm(FIFTH | partition | own, RATES) for own in CONTENDERS)
        print_row(name, *(f"{accuracy:.1f}" for accuracy in found))
    print_row("plain mean", "ours, aligned", "with prior_offsets")
    plain, aligned, _ = CONTENDERS
    cases = (plain, 0), (aligned, 0), (aligned, fr.prior_offsets(TAIL))
    print_row(*(on_the_long_tail(*case) for case in cases))


if __name__ == "__main__":
    with ray_session():
        main()
