"""The worst error in the round in which attackers wake, after 40 rounds of earning a record.

The unit is sqrt(top honest eigenvalue x f / (n - f)).
"""

from copy import deepcopy
from itertools import product

import numpy as np

import fedrobust as fr
from simulations.benchmarks.cohorts import Array

DIMENSION = 200
POSES = ("honest", "central", "pushing", "one far out")


def play(aggregator: fr.Aggregator, honest: Array, forged: Array) -> Array:
    for client, update in enumerate([*honest, *forged]):
        aggregator.submit(client, update)
    return np.asarray(aggregator.close_round().value)


def worst_error(size: int, attackers: int, skew: float, pose: str, history: bool) -> float:
    rng = np.random.default_rng(0)
    centers = skew * rng.dirichlet([0.1] * 10, size) @ rng.standard_normal((10, DIMENSION))
    aggregator = fr.Aggregator(np.zeros(DIMENSION), byzantine=attackers, history=history)
    for _ in range(40 * history):
        honest, forged = np.split(centers + rng.standard_normal(centers.shape), [-attackers])
        mean = honest.mean(axis=0)
        radius = np.median(np.linalg.norm(honest - mean, axis=1))
        if pose != "honest":
            forged = mean + (forged - mean) / 2 * (pose == "one far out")
            forged[:, 0] += 0.6 * radius * (pose == "pushing")
            forged[0, 0] += 9 * radius * (pose == "one far out")
        play(aggregator, honest, forged)
    honest = (centers + np.random.default_rng(1).standard_normal(centers.shape))[:-attackers]
    mean, errors = honest.mean(axis=0), []
    _, values, axes = np.linalg.svd(honest - mean)
    deviation = values[0] / np.sqrt(len(honest))
    for way, distance in product((axes[0], -axes[0], axes[-1]), np.geomspace(0.7, 30, 24)):
        forged = np.tile(mean + distance * deviation * way, (attackers, 1))
        errors.append(np.linalg.norm(play(deepcopy(aggregator), honest, forged) - mean))
    return float(max(errors) / deviation / np.sqrt(attackers / len(honest)))


def main() -> None:
    print("| Byzantine | with history | without |")
    for attackers in (3, 6, 10):
        cases = ((True, POSES), (False, POSES[:1]))
        errors = (
            max(
                worst_error(30, attackers, skew, pose, history) for skew in (0, 3) for pose in poses
            )
            for history, poses in cases
        )
        print(f"| {attackers / 30:.0%} |", *(f"{error:.2f} |" for error in errors))


if __name__ == "__main__":
    main()
