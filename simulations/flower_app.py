"""A Flower app with attackers, run on Flower's own simulation runtime with two strategies.

It needs `flwr[simulation]`. Everything stays on loopback, with telemetry off.
"""

import os

os.environ |= {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1"}

from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from flwr.simulation import run_simulation
from scipy.special import softmax
from sklearn.datasets import load_digits

from fedrobust.distributed import ray_session
from fedrobust.integrations.flower import RobustStrategy
from simulations.cohorts import Array

NODES, ATTACKERS, ROUNDS = 10, 2, 5
PIXELS, LABELS = load_digits(return_X_y=True)
FEATURES = PIXELS / 16 - 0.3
TRAINING, HELD_OUT = np.split(np.random.default_rng(0).permutation(len(LABELS)), [1400])


def gradient(model: Array, rows: Array) -> Array:
    errors = softmax(FEATURES[rows] @ model, axis=1) - np.eye(10)[LABELS[rows]]
    return np.asarray(FEATURES[rows].T @ errors / len(rows))


def reply(message: Any, model: Array, examples: int) -> Any:
    content = {"arrays": ArrayRecord([model]), "metrics": MetricRecord({"num-examples": examples})}
    return Message(RecordDict(content), reply_to=message)


def train(message: Any, context: Any) -> Any:
    """Honest nodes take 20 gradient steps. Attackers go ten times as far the other way."""
    node = context.node_config["partition-id"]
    rows = TRAINING[node::NODES]
    [start] = message.content["arrays"].to_numpy_ndarrays()
    model = start.copy()
    for _ in range(20):
        model -= gradient(model, rows)
    if node < ATTACKERS:
        model = start - 10 * (model - start)
    return reply(message, model, len(rows))


def all_of(nodes: int) -> dict[str, Any]:
    return {"fraction_evaluate": 0.0, "min_train_nodes": nodes, "min_available_nodes": nodes}


def plain_average(nodes: int) -> Any:
    return FedAvg(**all_of(nodes))


def final_accuracy(strategy: Any, train: Any, nodes: int, rounds: int) -> float:
    client, server, models = ClientApp(), ServerApp(), []
    client.train()(train)

    def serve(grid: Any, _context: Any) -> None:
        result = strategy.start(grid, ArrayRecord([np.zeros((64, 10))]), num_rounds=rounds)
        models.extend(result.arrays.to_numpy_ndarrays())

    server.main()(serve)
    with ray_session():  # Otherwise Flower starts Ray with defaults that reach beyond this machine.
        resources = {"client_resources": {"num_cpus": 1, "num_gpus": 0}}
        run_simulation(server, client, num_supernodes=nodes, backend_config=resources)
    return float(np.mean((FEATURES[HELD_OUT] @ models[0]).argmax(axis=1) == LABELS[HELD_OUT]))


if __name__ == "__main__":
    for strategy in (plain_average(NODES), RobustStrategy(byzantine=ATTACKERS, **all_of(NODES))):
        print(f"{type(strategy).__name__}: {final_accuracy(strategy, train, NODES, ROUNDS):.1%}")
