"""The time to import, and the client updates a second of a simulation beside Flower's."""

import compileall
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import fedrobust

Rates = dict[str, tuple[float, float]]

CLIENTS, BATCH, LEARNING_RATE = 50, 32, 0.5
SHORT, LONG = 10, 310  # rounds


def import_ratio() -> float:
    """Return the median time to import fedrobust, over that for NumPy and `scipy.linalg`."""

    def seconds(modules: str) -> float:
        code = (
            f"from time import perf_counter as now; t = now(); import {modules}; print(now() - t)"
        )
        return float(subprocess.check_output([sys.executable, "-c", code]))

    compileall.compile_dir(Path(fedrobust.__file__).parent, quiet=1)  # as `pip install` does
    return statistics.median(
        seconds("fedrobust") / seconds("numpy, scipy.linalg") for _ in range(15)
    )


def update_rates() -> Rates:
    """Return updates a second: over a whole long run, and between a short one's end and its own."""
    rates = {}
    for name in SIMULATIONS:
        short, long = (_seconds_for(name, rounds) for rounds in (SHORT, LONG))
        rates[name] = CLIENTS * LONG / long, CLIENTS * (LONG - SHORT) / (long - short)
    return rates


def _seconds_for(name: str, rounds: int) -> float:
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", __name__, name, str(rounds)], check=True, capture_output=True
    )
    return time.perf_counter() - start


def _ours(rounds: int, actors: int) -> None:
    from fedrobust import lab

    scenario = {
        "clients": CLIENTS,
        "batch_size": BATCH,
        "learning_rate": LEARNING_RATE,
        "momentum": 0.0,
        "rounds": rounds,
        "attack": "sign_flip",
    }
    with TemporaryDirectory() as folder:
        [outcome] = lab.run(scenario, out=folder, actors=actors)
    assert not outcome.failure, outcome.failure


def _flower(rounds: int) -> None:
    os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1")
    from flwr.app import ArrayRecord
    from flwr.clientapp import ClientApp
    from flwr.serverapp import ServerApp
    from flwr.serverapp.strategy import FedAvg
    from flwr.simulation import run_simulation

    from fedrobust.distributed import ray_session
    from simulations.examples.flower_app import digits_app as app

    def train(message: Any, context: Any) -> Any:
        shard = app.TRAINING[context.node_config["partition-id"] :: CLIENTS]
        [model] = message.content["arrays"].to_numpy_ndarrays()
        batch = np.random.default_rng().choice(shard, BATCH)
        return app.reply(message, model - LEARNING_RATE * app.gradient(model, batch, 0), BATCH)

    def serve(grid: Any, _context: Any) -> None:
        strategy = FedAvg(min_train_nodes=CLIENTS, fraction_evaluate=0.0)
        result = strategy.start(grid, ArrayRecord([np.zeros((64, 10))]), num_rounds=rounds)
        assert app.accuracy(result.arrays) > 0.5, "Flower's clients did not train"

    client, server = ClientApp(), ServerApp()
    client.train()(train)
    server.main()(serve)
    with ray_session():
        resources: Any = {"client_resources": {"num_cpus": 1, "num_gpus": 0}}
        run_simulation(server, client, num_supernodes=CLIENTS, backend_config=resources)


SIMULATIONS: dict[str, Callable[[int], None]] = {
    "fedrobust, clients on 2 actors": partial(_ours, actors=2),
    "fedrobust, as one Ray task": partial(_ours, actors=0),
    "Flower": _flower,
}

if __name__ == "__main__":
    SIMULATIONS[sys.argv[1]](int(sys.argv[2]))
