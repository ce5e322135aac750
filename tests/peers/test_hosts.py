"""Whole jobs on their hosts' own runtimes."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
# A new network namespace starts with its loopback interface down.
LOOPBACK_ONLY = """
import fcntl, os, socket, struct, sys
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH14x", b"lo", 0x41))
os.execv(sys.executable, [sys.executable, *sys.argv[1:]])
"""
TWO_SIMULATIONS = """
import os, ray
from flwr.simulation import run_simulation
from fedrobust.distributed import ray_session
from simulations.examples.flower_app import digits_app as app
from flwr.serverapp import ServerApp

def serve(grid, context):
    context.run_config.update(nodes=4, rounds=1, defended=True)
    app.serve(grid, context)
    print("private:", ray.nodes()[0]["NodeManagerAddress"], ray.nodes()[0]["RayletSocketName"])

server = ServerApp()
server.main()(serve)
with ray_session():
    for _ in range(2):
        run_simulation(server, app.client, 4, backend_config={"client_resources": {"num_cpus": 1}})
"""


def confined(*arguments):
    """Run Python where nothing but loopback exists, and return what it printed."""
    if sys.platform != "linux" or subprocess.call(["unshare", "-rn", "true"]):
        pytest.skip("it needs a network namespace")
    command = ["unshare", "-rn", sys.executable, "-c", LOOPBACK_ONLY, *arguments]
    run = subprocess.run(
        command, cwd=ROOT, capture_output=True, text=True, timeout=400, check=False
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


def accuracies(printed):
    return [float(found) for found in re.findall(r"accuracy: ([\d.]+)%", printed)]


def test_the_flower_app_on_a_superlink():
    [accuracy] = accuracies(confined("-m", "simulations.examples.flower_app", "rounds=1"))
    assert accuracy > 80


def test_every_flower_simulation_in_a_session_is_private():
    printed = confined("-c", TWO_SIMULATIONS)
    first, second = re.findall(r"private: (\S+) (\S+)/session_", printed)
    assert first == second
    assert first[0] == "127.0.0.1"
    assert min(accuracies(printed)) > 80


@pytest.mark.parametrize("transfer", ["FULL", "DIFF"])
def test_the_nvflare_job_on_its_simulator(transfer, tmp_path):
    printed = confined("-m", "simulations.examples.nvflare_job", tmp_path, transfer)
    assert accuracies(printed)[-1] > 80
    rounds = [json.loads(line) for line in (tmp_path / "job.jsonl").read_text().splitlines()]
    assert [(r["round"], r["clients"][0], r["weights"][0]) for r in rounds] == [
        (0, "site-1", 0),
        (1, "site-1", 0),
    ]


def test_nvflare_keeps_its_history_and_its_model_through_bad_rounds(rng):
    from nvflare.app_common.abstract.fl_model import FLModel, ParamsType

    from fedrobust.integrations.nvflare import RobustAggregator

    def merged(aggregator, rows, kinds=()):
        aggregator.reset_stats()
        for site, row in enumerate(rows):
            kind, meta = dict(kinds).get(site, ParamsType.FULL), {"client_name": f"s{site}"}
            aggregator.accept_model(FLModel(kind, {"w": row}, metrics={"loss": site}, meta=meta))
        return aggregator.aggregate_model()

    pair = [RobustAggregator(4, history=on) for on in (True, False)]
    for _ in range(15):
        rows = rng.standard_normal((20, 200))
        rows[:4] = rows[4:].mean(axis=0) + 0.4
        remembering, forgetful = (merged(one, rows).meta["fedrobust/weight/s0"] for one in pair)
    assert remembering < 0.75 * forgetful
    void = merged(pair[0], rows[:3])
    assert (void.params_type, void.params) == (ParamsType.DIFF, {})
    mixed = merged(pair[0], np.ones((9, 2)), {0: ParamsType.DIFF})
    assert "but most sites sent" in mixed.meta["fedrobust/rejected/s0"]
    assert mixed.metrics == {"loss": 4.5}
