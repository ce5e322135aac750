"""A Flower app under secure aggregation. Node 0 is hostile, and node 1 drops out."""

from typing import Any

import numpy as np
from flwr.client import ClientApp, NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.common import ndarrays_to_parameters
from flwr.server import LegacyContext, ServerApp, ServerConfig
from flwr.server.strategy import FedAvg
from flwr.server.workflow import DefaultWorkflow
from scipy.special import softmax
from sklearn.datasets import load_digits

from fedrobust.integrations.flower import SecureBuckets

NODES = 12
PIXELS, LABELS = load_digits(return_X_y=True)
FEATURES = PIXELS / 16 - 0.3
TRAINING, HELD_OUT = np.split(np.random.default_rng(0).permutation(len(LABELS)), [1400])


class Client(NumPyClient):
    def __init__(self, node: int) -> None:
        self.node = node

    def fit(self, parameters: Any, config: Any) -> Any:
        if self.node == 1:
            raise ConnectionError("this node drops out")
        rows = TRAINING[self.node :: NODES]
        [start] = parameters
        model = start.copy()
        for _ in range(20):
            errors = softmax(FEATURES[rows] @ model, axis=1) - np.eye(10)[LABELS[rows]]
            model -= FEATURES[rows].T @ errors / len(rows)
        return [start - 30 * (model - start) if self.node == 0 else model], len(rows), {}


def evaluate(round: int, parameters: Any, _config: Any) -> Any:
    accuracy = np.mean((FEATURES[HELD_OUT] @ parameters[0]).argmax(axis=1) == LABELS[HELD_OUT])
    print(f"round {round}, accuracy: {accuracy:.1%}", flush=True)
    return 1 - float(accuracy), {}


def make_client(context: Any) -> Any:
    return Client(context.node_config["partition-id"]).to_client()


client = ClientApp(make_client, mods=[secaggplus_mod])
server = ServerApp()


@server.main()
def serve(grid: Any, context: Any) -> None:
    strategy = FedAvg(
        min_available_clients=NODES,
        fraction_evaluate=0.0,
        initial_parameters=ndarrays_to_parameters([np.zeros((64, 10))]),
        evaluate_fn=evaluate,
    )
    workflow = DefaultWorkflow(fit_workflow=SecureBuckets(byzantine=1, bucket_size=4))
    workflow(grid, LegacyContext(context, ServerConfig(num_rounds=1), strategy))
