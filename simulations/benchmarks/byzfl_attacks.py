"""ByzFL's own attacks, aimed at each rule in turn, on skewed gradients with 20% Byzantine.

The error's unit is sqrt(top honest eigenvalue x f / (n - f)).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from simulations.benchmarks.accuracy import rules
from simulations.benchmarks.cohorts import Array, skewed_gradients
from simulations.benchmarks.peers import byzfl

HONEST, ATTACKERS, SEEDS = 40, 10, range(3)


def attacks(rule: Callable[[Array], Array]) -> dict[str, Any]:
    peer = byzfl("attacks")
    target = {"agg": rule, "pre_agg_list": [], "f": ATTACKERS}
    return {
        "SignFlipping": peer.SignFlipping(),
        "InnerProductManipulation": peer.InnerProductManipulation(),
        "ALittleIsEnough": peer.ALittleIsEnough(),
        "Mimic": peer.Mimic(),
        "Gaussian": peer.Gaussian(),
        "Optimal_InnerProductManipulation": peer.Optimal_InnerProductManipulation(**target),
        "Optimal_ALittleIsEnough": peer.Optimal_ALittleIsEnough(**target),
    }


def error(rule: Callable[[Array], Array], attack: Any, honest: Array) -> float:
    updates = np.vstack([honest, np.tile(attack(honest.copy()), (ATTACKERS, 1))])
    mean = honest.mean(axis=0)
    unit = np.linalg.norm(honest - mean, 2) * np.sqrt(ATTACKERS) / HONEST
    return float(np.linalg.norm(rule(updates) - mean) / unit)


def main() -> None:
    cohorts = [skewed_gradients(HONEST, np.random.default_rng(seed)) for seed in SEEDS]
    defences = rules(ATTACKERS)
    print("| attack |", " | ".join(defences), "|")
    for name in attacks(defences["filter"]):
        worst = (
            max(error(r, attacks(r)[name], honest) for honest in cohorts) for r in defences.values()
        )
        print(f"| {name} |", " | ".join(f"{value:.2f}" for value in worst), "|")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
