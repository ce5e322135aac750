"""The sketched path's worst error beside the exact path's, under the same attacks.

The unit is sqrt(top honest eigenvalue x f / (n - f)).
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from rich import print as show
from rich.table import Table

import fedrobust as fr
from simulations.benchmarks.cohorts import Array

CLIENTS, ATTACKERS, DIMENSION = 300, 60, 2**17
STRENGTHS = [1.5, 2, 2.3, 2.6, 3, 3.5, 4.5, 8, 30]  # in top standard deviations


def gaussian(rng: np.random.Generator) -> Array:
    return rng.standard_normal((CLIENTS - ATTACKERS, DIMENSION), dtype=np.float32)


def skewed(rng: np.random.Generator) -> Array:
    """Mixtures of ten class gradients, with noise of uneven size."""
    noise = gaussian(rng)
    shares = rng.dirichlet(np.full(10, 0.1), len(noise))
    sizes = rng.lognormal(0, 0.3, (len(noise), 1))
    return np.asarray(shares @ gaussian(rng)[:10] + sizes * noise, np.float32)


def sparse(rng: np.random.Generator) -> Array:
    """What is left of updates that keep only their largest few values."""
    dense = gaussian(rng)
    return np.where(np.abs(dense) > 4, dense, 0)


def directions(honest: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Yield dense directions, and ones that a carelessly built sketch would cancel."""
    columns = np.arange(DIMENSION)
    yield rng.standard_normal(DIMENSION)
    yield honest[np.linalg.norm(honest, axis=1).argmax()] - honest.mean(axis=0)
    yield 1.0 * (columns == 0) - (columns == 8192)  # sparse
    yield 1.0 * (columns % 2048 == 0)
    yield (-1.0) ** (columns // 8192)  # block-constant
    yield np.resize(rng.standard_normal(64), DIMENSION)  # a repeated pattern
    yield rng.standard_normal((6, DIMENSION))[np.arange(ATTACKERS) % 6]  # six groups


def worst_errors(honest: Array, rule: str, rng: np.random.Generator) -> Array:
    """Return the worst error of the exact and the sketched path."""
    mean = honest.mean(axis=0)
    centred = honest - mean
    spread = np.sqrt(np.linalg.eigvalsh(centred @ centred.T)[-1] / len(honest))
    updates, worst = np.vstack([honest, honest[:ATTACKERS]]), np.zeros(2)
    for direction, strength in product(directions(honest, rng), STRENGTHS):
        moves = direction / np.linalg.norm(direction, axis=-1, keepdims=True)
        updates[-ATTACKERS:] = mean + strength * spread * moves
        for path, sketch in enumerate((False, True)):
            seed = int(rng.integers(2**63))
            result = fr.aggregate(updates, byzantine=ATTACKERS, rule=rule, sketch=sketch, seed=seed)
            assert result.sketched == sketch
            worst[path] = max(worst[path], np.linalg.norm(result.value - mean))
    return np.asarray(worst / (spread * np.sqrt(ATTACKERS / len(honest))))


def main() -> None:
    table = Table("honest updates", "rule", "exact", "sketched", "ratio")
    for cohort, rule in product((gaussian, skewed, sparse), ("filter", "que")):
        rng = np.random.default_rng(0)
        exact, sketched = worst_errors(cohort(rng), rule, rng)
        table.add_row(
            cohort.__name__, rule, *(f"{x:.2f}" for x in (exact, sketched, sketched / exact))
        )
    show(table)


if __name__ == "__main__":
    main()
