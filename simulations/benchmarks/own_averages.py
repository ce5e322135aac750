"""How far attackers move a mean that a defended Flower strategy takes by itself.

The rounds and the errors are those of `bound_search`.
"""

import logging
import sys
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from flwr.common import Code, FitRes, Status, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server.strategy import FedAvg

from fedrobust.integrations.flower import defend
from simulations.benchmarks.bound_search import Cohort, worst_error
from simulations.benchmarks.cohorts import Array

WEIGHINGS = ("plain", "uneven")


class OwnAverage(FedAvg):
    """Weighs each node as it likes, and keeps the rows that it was `shown`."""

    def __init__(self, weights: Array | None) -> None:
        super().__init__()
        self.weights = weights

    def aggregate_fit(self, server_round: int, results: list[Any], failures: list[Any]) -> Any:
        if self.weights is None:
            return super().aggregate_fit(server_round, results, failures)
        nodes = [int(proxy.cid) for proxy, _ in results]
        self.shown = np.array([_row(result.parameters) for _, result in results])
        mean = np.average(self.shown, axis=0, weights=self.weights[nodes])
        return ndarrays_to_parameters([mean]), {}


def _row(parameters: Any) -> Array:
    return np.concatenate(parameters_to_ndarrays(parameters))


def _fitted(strategy: Any, cohort: Cohort, rows: Array) -> Array:
    results = []
    for node, arrays in enumerate(cohort.as_trees(rows)):
        result = FitRes(Status(Code.OK, ""), ndarrays_to_parameters(arrays), 10, {})
        results.append((SimpleNamespace(cid=str(node)), result))
    parameters, _ = strategy.aggregate_fit(1, results, [])
    return _row(parameters)


def own_average(cohort: Cohort, weighing: str | None, **options: Any) -> Callable[[Array], Array]:
    """With no `weighing` it is the aggregate. Uneven weights differ up to threefold."""
    uneven = np.random.default_rng(cohort.seed).uniform(1, 3, cohort.clients)
    weights = {None: None, "plain": np.ones(cohort.clients), "uneven": uneven}[weighing]

    def value(rows: Array) -> Array:
        strategy = defend(OwnAverage(weights), byzantine=cohort.attackers, seed=0, **options)
        return _fitted(strategy, cohort, rows)

    return value


def touched(cohort: Cohort) -> float:
    """Return the share of the replies that are not shown as they came, when all are honest."""
    rows = cohort.behaving(0)
    strategy = defend(OwnAverage(np.ones(cohort.clients)), byzantine=cohort.attackers, seed=0)
    _fitted(strategy, cohort, rows)
    return float((strategy.shown != rows).any(axis=1).mean())


def main(cohorts: int) -> None:
    logging.getLogger("flwr").setLevel(logging.ERROR)
    drawn = [Cohort.drawn(seed) for seed in range(10_000, 10_000 + cohorts)]
    print("| mean | median | 99th percentile | worst |")
    for weighing in (None, *WEIGHINGS):
        errors = [worst_error(cohort, own_average(cohort, weighing)) for cohort in drawn]
        figures = np.quantile(errors, [0.5, 0.99, 1])
        print(f"| {weighing or 'super()'} |", *(f"{own:.2f} |" for own in figures), flush=True)
    wide = [Cohort(own.seed, own.clients, own.attackers, [("noisy", 5000, 1.0)]) for own in drawn]
    for name, group in {"these": drawn, "5,000 noisy values": wide}.items():
        print(f"Honest replies changed, {name}: {np.mean(list(map(touched, group))):.1%}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
