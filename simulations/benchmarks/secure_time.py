"""The time of a round in Flower's simulation: secure buckets, and one SecAgg+ over all nodes.

Usage: python -m simulations.benchmarks.secure_time
"""

import logging
import os
import time
from typing import Any

os.environ |= {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1"}

import numpy as np
from flwr.client import ClientApp, NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.common import ndarrays_to_parameters
from flwr.server import LegacyContext, ServerApp, ServerConfig
from flwr.server.strategy import FedAvg
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.simulation import run_simulation

from fedrobust.distributed import ray_session
from fedrobust.integrations.flower import SecureBuckets

VALUES = 100_000
SHARES = 7  # Each node masks with so few others, which is what makes SecAgg+ quick.


class Client(NumPyClient):
    def fit(self, parameters: Any, config: Any) -> Any:
        return [parameters[0] + np.random.default_rng().normal(0, 0.01, VALUES)], 100, {}


def seconds(nodes: int) -> list[float]:
    """Return the time of one round of each, after one that starts the workers."""
    fits: list[Any] = [SecureBuckets(byzantine=1) for _ in range(2)]
    fits.append(SecAggPlusWorkflow(SHARES, reconstruction_threshold=SHARES // 2 + 1))
    times: list[float] = []

    def timed(grid: Any, context: Any) -> None:
        start = time.perf_counter()
        fits[len(times)](grid, context)
        times.append(time.perf_counter() - start)

    def serve(grid: Any, context: Any) -> None:
        model = ndarrays_to_parameters([np.zeros(VALUES)])
        strategy = FedAvg(
            min_available_clients=nodes, fraction_evaluate=0, initial_parameters=model
        )
        strategy.min_fit_clients = nodes
        legacy = LegacyContext(context, ServerConfig(num_rounds=len(fits)), strategy)
        DefaultWorkflow(fit_workflow=timed)(grid, legacy)

    server = ServerApp()
    server.main()(serve)
    client = ClientApp(lambda context: Client().to_client(), mods=[secaggplus_mod])
    run_simulation(server, client, nodes, backend_config={"client_resources": {"num_cpus": 1}})
    return times[1:]


if __name__ == "__main__":
    logging.getLogger("flwr").setLevel(logging.ERROR)
    print("| nodes | secure buckets of 4 | one SecAgg+ | ratio |")
    with ray_session():
        for nodes in 24, 100:
            ours, theirs = seconds(nodes)
            print(f"| {nodes} | {ours:.1f} s | {theirs:.1f} s | {ours / theirs:.2f} |", flush=True)
