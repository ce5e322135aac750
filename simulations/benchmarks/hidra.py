"""HIDRA against a filter that works on chunks of 1,000 coordinates, and against ours."""

import numpy as np

import fedrobust as fr
from fedrobust.lab import Scene, attacks
from simulations.benchmarks.cohorts import Array

HONEST, ATTACKERS, CHUNK, THRESHOLD = 80, 20, 1000, 4.47


def top_variance(rows: Array) -> float:
    return float(np.linalg.norm(rows - rows.mean(axis=0), 2) ** 2 / len(rows))


def chunked_filter(updates: Array) -> Array:
    """Filter each chunk until it is under the threshold. It is even told the honest variance."""
    pieces = []
    for chunk in np.split(updates, updates.shape[1] // CHUNK, axis=1):
        # The filter stops at 1.5 times its bound.
        bound = THRESHOLD * top_variance(chunk[:HONEST]) / 1.5
        pieces.append(
            fr.reweigh(chunk, eps=ATTACKERS / len(chunk), solver="filter", bound=bound).center
        )
    return np.concatenate(pieces)


def main() -> None:
    rng = np.random.default_rng(0)
    print("dimension  chunked filter  fedrobust   (error in sqrt(top eigenvalue x f / (n - f)))")
    for dimension in (1_000, 10_000, 100_000):
        # Clients differ mainly along one direction in each chunk, and independently in each.
        factors = rng.standard_normal((HONEST, dimension // CHUNK)).repeat(CHUNK, axis=1)
        honest = 1 + factors * rng.standard_normal(dimension) + rng.standard_normal(factors.shape)
        forged = attacks.hidra(Scene(honest, ATTACKERS), chunk=CHUNK, threshold=THRESHOLD)
        updates = np.vstack([honest, np.tile(forged, (ATTACKERS, 1))])
        values = [chunked_filter(updates), fr.aggregate(updates, byzantine=ATTACKERS).value]
        errors = np.linalg.norm(values - honest.mean(axis=0), axis=1)
        chunked, whole = errors / np.sqrt(top_variance(honest) * ATTACKERS / HONEST)
        print(f"{dimension:9,}  {chunked:14.2f}  {whole:9.2f}")


if __name__ == "__main__":
    main()
