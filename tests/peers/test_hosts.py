"""Whole jobs on their hosts' own runtimes."""

import json
import re
import subprocess
import sys
from pathlib import Path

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


def test_the_nvflare_example_on_its_simulator(tmp_path):
    printed = confined("-m", "simulations.examples.nvflare_job", tmp_path, "DIFF")
    assert accuracies(printed)[-1] > 80
    rounds = [json.loads(line) for line in (tmp_path / "job.jsonl").read_text().splitlines()]
    assert [(r["round"], r["clients"][0], r["weights"][0]) for r in rounds] == [
        (0, "site-1", 0),
        (1, "site-1", 0),
    ]


@pytest.mark.parametrize("workflow", ["fedavg", "fedopt", "scaffold", "swarm"])
def test_each_nvflare_workflow_holds_against_a_hostile_site(workflow, tmp_path):
    """Under FedAvg that site raises in the last round, and the recipe excludes a key."""
    confined(Path(__file__).with_name("nvflare_jobs") / "job.py", workflow, tmp_path)
    rounds = [json.loads(line) for line in (tmp_path / "job.jsonl").read_text().splitlines()]
    assert [(own["round"], own["clients"][0]) for own in rounds] == [
        (r, "site-1") for r in range(3)
    ]
    assert [own["weights"][0] for own in rounds] == [0, 0, 0]
    assert [len(own["rejected"]) for own in rounds] == [0, 0, int(workflow == "fedavg")]
    received = json.loads((tmp_path / "site-2 got.json").read_text())
    assert received["weight"] == pytest.approx(2, abs=0.1)
    assert ("bias" in received["keys"]) == (workflow != "fedavg")
    assert not [key for key in received["meta"] if "site-" in key]


def test_secure_buckets_in_flowers_simulation():
    printed = confined("-m", "simulations.examples.secure_app", "simulation")
    assert accuracies(printed)[-1] > 80


@pytest.mark.parametrize("launcher", ["torchrun", "Ray Train"])
def test_the_diloco_example(launcher):
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=3", "--master-addr=127.0.0.1"]
    printed = confined(*torchrun * (launcher == "torchrun"), "-m", "simulations.examples.diloco")
    plain, defended = map(float, re.findall(r"held-out loss ([\d.]+)", printed))
    assert defended < 0.8 * plain
    assert re.search(r"byzantine=1: .* suspects \[2\]", printed)
