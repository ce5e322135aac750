"""Whether buckets lower a rule's error on heavy-tailed updates.

Usage: python -m simulations.benchmarks.heavy_tails
"""

import numpy as np

import fedrobust as fr
from simulations.benchmarks.cohorts import Array

CLIENTS = 400
VALUES = 20
ATTACKERS = 8
TRIALS = 500
BUCKETS = (CLIENTS, 100, 40)
TAIL_INDEX = 2.1


def pareto(rng: np.random.Generator) -> Array:
    return rng.pareto(TAIL_INDEX, (CLIENTS, VALUES)) - 1 / (TAIL_INDEX - 1)


def student(rng: np.random.Generator) -> Array:
    return rng.standard_t(TAIL_INDEX, (CLIENTS, VALUES))


def error(rows: Array, rule: str, buckets: int, seed: int) -> float:
    """Return the distance from the true mean, which is 0."""
    result = fr.aggregate(rows, byzantine=ATTACKERS, rule=rule, buckets=buckets, seed=seed)
    return float(np.linalg.norm(result.value))


def main() -> None:
    print("| updates | rule |", *(f"{buckets} buckets |" for buckets in BUCKETS))
    for draw in pareto, student:
        rounds = [draw(np.random.default_rng(seed)) for seed in range(TRIALS)]
        for rule in "filter", "median", "mean":
            cells = []
            for buckets in BUCKETS:
                errors = [error(rows, rule, buckets, seed) for seed, rows in enumerate(rounds)]
                typical, rare = np.quantile(errors, [0.5, 0.99])
                cells.append(f"{typical:.2f} / {rare:.2f} |")
            print(f"| {draw.__name__} | `{rule}` |", *cells, flush=True)


if __name__ == "__main__":
    main()
