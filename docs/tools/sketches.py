"""Draws the pictures that explain the filter and the history."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fedrobust as fr

HONEST = "C0"
HOSTILE = "C3"


def the_filter() -> Figure:
    rng = np.random.default_rng(3)
    honest = rng.normal(size=(40, 2))
    points = np.vstack([honest, rng.normal([4.0, 2.0], 0.3, size=(10, 2))])
    even = np.full(len(points), 1 / len(points))
    scores = ((points - even @ points) @ _top_axis(points, even)[1]) ** 2
    stages = {
        "equal weights": even,
        "after one step": even * (1 - scores / scores.max()),
        "the result": fr.aggregate(points, byzantine=10).weights,
    }
    figure = Figure(figsize=(9, 3.1), layout="constrained")
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    for axes, (title, weights) in zip(panels, stages.items(), strict=True):
        shares = weights / weights.sum()
        mean = shares @ points
        variance, axis = _top_axis(points, shares)
        axes.scatter(*points[:40].T, 1500 * shares[:40] + 1, HONEST, alpha=0.6, label="honest")
        axes.scatter(*points[40:].T, 1500 * shares[40:] + 1, HOSTILE, alpha=0.6, label="attackers")
        ends = mean + np.outer([-1, 1], np.sqrt(variance) * axis)
        axes.plot(*ends.T, "k-", label="direction of most variance")
        axes.plot(*mean, "kX", markersize=9, label="weighted mean")
        axes.set(title=f"{title}: variance {variance:.1f}", aspect="equal", xticks=[], yticks=[])
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _top_axis(points: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    values, vectors = np.linalg.eigh(np.cov(points.T, aweights=weights, ddof=0))
    return values[-1], vectors[:, -1]


def the_history() -> Figure:
    """The example in weighing.md."""
    rounds = np.random.default_rng(0).normal(size=(30, 25, 200))
    rounds[:, :5] = rounds[:, 5:].mean(axis=1, keepdims=True) + 0.4
    offsets = rounds - rounds[:, 5:].mean(axis=1, keepdims=True)
    products = offsets @ offsets.transpose(0, 2, 1) / 200
    figure = Figure(figsize=(9, 3.1), layout="constrained")
    one, record, shares = figure.subplots(1, 3)
    for axes, title, shown in (
        (one, "one round", products[-1]),
        (record, "the record", products.mean(0)),
    ):
        image = axes.imshow(shown, cmap="RdBu_r", vmin=-0.3, vmax=0.3)
        axes.set(title=title, xlabel="client (0 to 4 attack)", yticks=[])
    figure.colorbar(image, ax=record, label="inner product of offsets")

    for history, label in (False, "without history"), (True, "with history"):
        aggregator = fr.Aggregator(np.zeros(200), byzantine=5, history=history, seed=0)
        kept = []
        for updates in rounds:
            for client, update in enumerate(updates):
                aggregator.submit(client, update)
            kept.append(100 * aggregator.close_round().weights[:5].sum())
        shares.plot(range(1, len(kept) + 1), kept, label=label)
    shares.set(title="attackers' weight (%)", xlabel="round", ylim=(0, 30))
    shares.legend()
    return figure


def draw(folder: Path) -> None:
    the_filter().savefig(folder / "filter.png", dpi=110)
    the_history().savefig(folder / "history.png", dpi=110)
