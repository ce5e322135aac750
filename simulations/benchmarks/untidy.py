"""Sites of unequal size, wrong labels and too large a budget, beside the undefended job.

Usage: python -m simulations.benchmarks.untidy. It resumes from build/training.
"""

from statistics import fmean
from typing import Any

import numpy as np

from fedrobust import lab
from fedrobust.distributed import ray_session
from fedrobust.rules import Balance, DropNovel, History, LimitShift, Spectral, chain
from simulations.benchmarks import audited
from simulations.benchmarks.agreement.parts import fashion_mnist
from simulations.benchmarks.audited import ALIGNED, FIFTH, FRESH_SEEDS, print_row, skew

SITES = {
    "data": f"{__file__}:some_rows",
    "task": {"name": "mlp", "hidden": 16},
    "partition": {"name": "unequal", "ratio": 24, "alpha": 1.0},
    "clients": 12,
    "byzantine": 2,
    "counts": "shards",
    "local_epochs": 1,
    "momentum": 0.0,
    "learning_rate": 0.05,
    "batch_size": 50,
    "rounds": 25,
    "seed": list(range(1, 9)),
}
SERVERS: dict[str, dict[str, Any]] = {
    "FedAvg": {"rule": "mean", "budget": 0},
    "ours": {},
    "ours, with a longer step": {"server_learning_rate": 1.5},
    "ours, without EvenLengths": {
        "rule": chain(LimitShift(), Balance(), DropNovel(), History(), Spectral())
    },
}
CLIENTS: list[dict[str, Any]] = [{}, {"align_labels": True}, ALIGNED]
NOISES = [(0.0, "random"), (0.03, "random"), (0.1, "random"), (0.1, "similar"), (0.1, "next")]
RATES = 0.3, 0.6
ATTACKS = [
    {"name": "ascent", "distance": 0.8},
    {"name": "rop", "distance": 0.55},
    {"name": "undo", "distance": 1.2, "wear": 1.0},
]


def some_rows() -> Any:
    parts = []
    for pixels, labels in fashion_mnist():
        small = pixels[:8000].reshape(-1, 14, 2, 14, 2).mean(axis=(2, 4))
        parts.append((small.reshape(-1, 196) - np.float32(0.3), labels[:8000]))
    return tuple(parts)


def mean_weights(outcome: lab.Outcome) -> Any:
    return np.nan_to_num(np.array(outcome.weights, float)).mean(axis=0)


def unequal_sites() -> None:
    print_row("server", "no attacker", "the largest site's weight", "two reverse", "their weight")
    for name, server in SERVERS.items():
        calm = audited.run(SITES | server)
        attacked = audited.run(SITES | server | {"attack": "sign_flip"})
        print_row(
            name,
            f"{fmean(audited.accuracies(calm)):.1f}",
            f"{fmean(mean_weights(own)[9] for own in calm):.0%}",
            f"{fmean(audited.accuracies(attacked)):.1f}",
            f"{fmean(mean_weights(own)[10:].sum() for own in attacked):.0%}",
        )


def worst(scenario: dict[str, Any]) -> float:
    outcomes = audited.run(scenario | {"attack": ATTACKS})
    return fmean(min(audited.accuracies(outcomes, seed=seed)) for seed in FRESH_SEEDS)


def wrong_labels() -> None:
    """Each figure has the better of the two rates."""
    print_row("wrong labels", "plain clients", "aligned", "aligned, noise=0")
    for chance, kind in NOISES:
        cell = FIFTH | skew(0.1) | {"label_noise": chance, "label_noise_kind": kind}
        figures = []
        for clients in CLIENTS:
            tried = [cell | clients | {"learning_rate": r, "seed": FRESH_SEEDS} for r in RATES]
            calm = max(fmean(audited.accuracies(audited.run(own))) for own in tried)
            figures.append(f"{calm:.1f} / {max(map(worst, tried)):.1f}")
        print_row(f"{chance:.0%}, {kind}", *figures)


def spare_budget() -> None:
    print_row("partition", "plain mean", "budget 2", "5", "9")
    for name, partition in ("IID", {}), ("Dirichlet 0.5", skew(0.5)), ("Dirichlet 0.1", skew(0.1)):
        cell = FIFTH | partition | {"learning_rate": 0.6, "seed": FRESH_SEEDS}
        found = (audited.accuracies(audited.run(cell | {"budget": f})) for f in (0, 2, 5, 9))
        print_row(name, *(f"{fmean(own):.1f}" for own in found))


if __name__ == "__main__":
    with ray_session():
        unequal_sites()
        wrong_labels()
        spare_budget()
