"""A Flower app in which node 0 is hostile, and the others hold the digits in unlike shares."""

from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAdam
from scipy.special import softmax
from sklearn.datasets import load_digits

import fedrobust as fr
from fedrobust.integrations.flower import defend

PIXELS, LABELS = load_digits(return_X_y=True)
FEATURES = PIXELS / 16 - 0.3
TRAINING, HELD_OUT = np.split(np.random.default_rng(0).permutation(len(LABELS)), [1400])

client = ClientApp()
server = ServerApp()


def shard(node: int, nodes: int) -> Any:
    """Give each node most rows of a few digits, and a few rows of the rest."""
    places = np.arange(len(TRAINING))
    owners = np.where(places % 5, LABELS[TRAINING], places // 5) % nodes
    return TRAINING[owners == node]


def gradient(model: Any, rows: Any, logit_offsets: Any) -> Any:
    errors = softmax(FEATURES[rows] @ model + logit_offsets, axis=1) - np.eye(10)[LABELS[rows]]
    return FEATURES[rows].T @ errors / len(rows)


def accuracy(arrays: Any) -> float:
    [model] = arrays.to_numpy_ndarrays()
    return float(np.mean((FEATURES[HELD_OUT] @ model).argmax(axis=1) == LABELS[HELD_OUT]))


def reply(message: Message, model: Any, examples: int) -> Message:
    metrics = MetricRecord({"num-examples": examples})
    content = RecordDict({"arrays": ArrayRecord([model]), "metrics": metrics})
    return Message(content, reply_to=message)


@client.train()
def train(message: Any, context: Any) -> Any:
    """Honest nodes take 20 gradient steps. The attacker goes ten times as far the other way."""
    node = context.node_config["partition-id"]
    rows = shard(node, context.node_config["num-partitions"])
    own = fr.align_labels(LABELS[rows], classes=10)
    rng = np.random.default_rng([node, message.content["config"]["server-round"]])
    [start] = message.content["arrays"].to_numpy_ndarrays()
    model = start.copy()
    for _ in range(20):
        batch = rng.choice(rows, 256, p=own.sample_weights)
        model -= gradient(model, batch, own.logit_offsets)
    return reply(message, start - 10 * (model - start) if node == 0 else model, len(rows))


@server.main()
def serve(grid: Any, context: Any) -> None:
    config = context.run_config
    strategy = FedAdam(min_train_nodes=config["nodes"], fraction_evaluate=0.0, tau=0.1)
    if config["defended"]:
        strategy = defend(strategy, byzantine=1)
    result = strategy.start(grid, ArrayRecord([np.zeros((64, 10))]), num_rounds=config["rounds"])
    print(f"accuracy: {accuracy(result.arrays):.1%}", flush=True)
