"""One round's worst error over attack directions and strengths, beside ByzFL's rules.

The unit is sqrt(top honest eigenvalue x f / (n - f)).
"""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
from rich import print as show
from rich.table import Table
from threadpoolctl import threadpool_limits

import fedrobust as fr
from simulations.benchmarks.cohorts import Array, gaussian, iid_gradients, skewed_gradients
from simulations.benchmarks.peers import byzfl

CLIENTS = 50
SEEDS = range(2)
STRENGTHS = [*np.geomspace(0.5, 12, 15), 30, 1000]  # in top standard deviations


def rules(attackers: int) -> dict[str, Callable[[Array], Array]]:
    peer = byzfl("aggregators")
    mix, trim, median = peer.NNM(attackers), peer.TrMean(attackers), peer.GeometricMedian()
    return {
        "filter": fr.as_function("filter", byzantine=attackers),
        "que": fr.as_function("que", byzantine=attackers),
        "CAF": peer.CAF(attackers),
        "NNM + trimmed mean": lambda x: trim(mix(x)),
        "NNM + geometric median": lambda x: median(mix(x)),
        "Multi-Krum": peer.MultiKrum(attackers),
    }


def directions(honest: Array, attackers: int, rng: np.random.Generator) -> Iterator[Array]:
    """Yield a unit vector for each attacker to move along, from the honest mean."""
    centred = honest - honest.mean(axis=0)
    axes = np.linalg.svd(centred, full_matrices=False).Vh
    farthest = centred[np.linalg.norm(centred, axis=1).argmax()]
    shared = [
        -honest.mean(axis=0),  # sign flip and IPM
        honest.std(axis=0),  # ALIE
        -np.sign(honest.mean(axis=0)),
        axes[0],
        -axes[0],
        farthest,
        -farthest,
        rng.standard_normal(honest.shape[1]),
    ]
    groups = [axes[np.arange(attackers) % count] for count in (2, attackers)]
    noisy = axes[0] + rng.standard_normal((attackers, len(farthest))) / np.sqrt(len(farthest))
    for moves in [*(np.tile(move, (attackers, 1)) for move in shared), *groups, noisy]:
        yield moves / np.linalg.norm(moves, axis=1, keepdims=True)


def worst_errors(honest: Array, attackers: int, rng: np.random.Generator) -> list[float]:
    mean = honest.mean(axis=0)
    spread = np.linalg.norm(honest - mean, 2) / np.sqrt(len(honest))
    unit = spread * np.sqrt(attackers / len(honest))
    rounds = [
        np.vstack([honest, mean + strength * spread * moves])
        for moves, strength in product(directions(honest, attackers, rng), STRENGTHS)
    ]
    return [
        max(np.linalg.norm(rule(updates.copy()) - mean) for updates in rounds) / unit
        for rule in rules(attackers).values()
    ]


def main() -> None:
    table = Table("honest updates", "Byzantine", *rules(1))
    for cohort, share in product((gaussian, iid_gradients, skewed_gradients), (0.1, 0.2)):
        attackers = round(share * CLIENTS)
        generators = map(np.random.default_rng, SEEDS)
        errors = [worst_errors(cohort(CLIENTS - attackers, r), attackers, r) for r in generators]
        table.add_row(
            cohort.__name__, f"{share:.0%}", *(f"{e:.2f}" for e in np.max(errors, axis=0))
        )
    show(table)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
