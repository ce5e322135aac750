"""How well a widely varying group of leaves hides an attack on the others.

Each figure is the worst error in the other leaves, over that with the group left out. The last
column turns it round: the worst error in the wide group, over that with the others left out.
"""

from functools import partial
from itertools import product
from timeit import repeat

import numpy as np

import fedrobust as fr
from simulations.benchmarks.cohorts import Array

# The widths of the other leaves, and of the group's.
MODELS = {
    "one small leaf": ([400, 200, 20], [16]),
    "one scalar": ([400, 200, 20], [1]),
    "half of the leaves": ([150, 150], [150, 150]),
    "most of the model": ([60, 20], [600]),
}
SCALES = (1, 3, 30, 1e3, 1e6)
HONEST, ATTACKERS = 20, 5


def worst_error(others: list[Array], group: list[Array], rng: np.random.Generator) -> float:
    """Attack the others along 3 directions, while at the group's centre or at its edge."""
    honest = np.hstack(others)
    mean, edges = honest.mean(axis=0), np.cumsum([leaf.shape[1] for leaf in others])[:-1]
    _, values, axes = np.linalg.svd(honest - mean, full_matrices=False)
    ways, errors = [axes[0], -axes[0], rng.choice([-1, 1], len(mean)) / np.sqrt(len(mean))], []
    for way, distance, pose in product(ways, [*np.geomspace(1, 12, 9), 40, 1e3], (0, 1)):
        forged = np.split(mean + distance * values[0] / np.sqrt(HONEST) * way, edges)
        forged += [leaf[0] if pose else leaf.mean(axis=0) for leaf in group]
        updates = [*map(list, zip(*others, *group, strict=True)), *[forged] * ATTACKERS]
        value = fr.aggregate(updates, byzantine=ATTACKERS).value
        errors.append(np.linalg.norm(np.concatenate(value[: len(others)]) - mean))
    return float(max(errors))


def ratio(model: str, scale: float, is_skewed: bool, *, attacks_group: bool = False) -> float:
    rng = np.random.default_rng(0)
    shares = rng.dirichlet([0.1] * 10, HONEST) * 3 * is_skewed

    def leaf(width: int) -> Array:
        return rng.standard_normal((HONEST, width)) + shares @ rng.standard_normal((10, width))

    others, group = ([leaf(width) for width in widths] for widths in MODELS[model])
    if attacks_group:
        others, group, scale = group, others, 1 / scale
    scaled = [scale * values for values in group]
    return worst_error(others, scaled, rng) / worst_error(others, [], rng)


def slowdown(clients: int, widths: list[int]) -> float:
    """Return the time for leaves whose scales span a factor of 100, over that for like scales."""
    rng = np.random.default_rng(0)
    leaves = [rng.standard_normal((clients, width), np.float32) for width in widths]
    mixed = [
        leaf * np.float32(by)
        for leaf, by in zip(leaves, np.geomspace(1, 100, len(leaves)), strict=True)
    ]
    calls = (
        partial(fr.aggregate, [*zip(*each, strict=True)], byzantine=0.2) for each in (mixed, leaves)
    )
    slow, quick = (min(repeat(call, number=1, repeat=7)) for call in calls)
    return slow / quick


def main() -> None:
    print("| the group |", *(f"× {scale:g} |" for scale in SCALES), "the group, × 1000 |")
    for model in MODELS:
        ratios = (max(ratio(model, scale, skew) for skew in (False, True)) for scale in SCALES)
        own = max(ratio(model, 1e3, skew, attacks_group=True) for skew in (False, True))
        print(f"| {model} |", *(f"{each:.2f} |" for each in (*ratios, own)), flush=True)
    for clients, widths in (10, [200_000] * 100), (100, [50_000] * 20), (20, [2048, 32, 320, 10]):
        print(f"{clients} × {sum(widths):,}: {slowdown(clients, widths):.2f} times as long")


if __name__ == "__main__":
    main()
