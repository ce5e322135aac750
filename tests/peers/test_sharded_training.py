import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import ray
import torch
import torch.distributed as dist
from threaded_ranks import all_reduced
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

import fedrobust as fr
from fedrobust.integrations.torch import RobustAllReduce, RobustOuterStep, _rank_shards, _rows
from fedrobust.integrations.torch._gradients import Buffers, Flat, as_gradient
from fedrobust.lab.scenario import plan
from fedrobust.lab.training.simulation import gpu_share

SAMPLE = Path(__file__).parents[1] / "samples" / "replica-history-6.json"


def test_three_replicas_of_two_ranks(tmp_path):
    script = Path(__file__).with_name("sharded_jobs.py")
    ranks = [subprocess.Popen([sys.executable, script, str(rank), tmp_path]) for rank in range(6)]
    try:
        statuses = [rank.wait(400) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    faults = {}
    for report in tmp_path.glob("?.json"):
        faults |= json.loads(report.read_text())
    assert not faults, "\n".join(faults.values())
    assert statuses == [0] * 6


def gradients(leaves, rng):
    scales = np.resize([1, 30], leaves)
    return [
        {f"leaf {n}": rng.normal(rank == 4, scales[n], 900).astype("f4") for n in range(leaves)}
        for rank in range(5)
    ]


def test_a_device_gets_the_hosts_result_with_few_copies_however_many_leaves(monkeypatch, rng):
    monkeypatch.setattr(_rank_shards, "_MOST_GATHERED_BYTES", 0)
    numpy = torch.Tensor.numpy
    copies = []

    def counted(tensor, force=False):
        copies.append(force)
        return numpy(tensor, force=force)

    for leaves in 4, 200:
        steps = [gradients(leaves, rng)]
        [(wanted, on_host)] = all_reduced(steps, byzantine=1)
        with monkeypatch.context() as device:
            device.setattr(_rows, "is_on_host", lambda _: False)
            device.setattr(torch.Tensor, "numpy", counted)
            copies.clear()
            [(found, on_device)] = all_reduced(steps, byzantine=1)
        assert on_device.weights == pytest.approx(on_host.weights, abs=1e-4)
        assert found["leaf 0"] == pytest.approx(wanted["leaf 0"], abs=1e-3)
        assert 5 < sum(copies) / 5 <= 15


def test_a_small_model_gets_the_weights_that_it_would_in_slices(monkeypatch, rng):
    steps = [gradients(4, rng) for _ in range(3)]
    whole = all_reduced(steps, byzantine=1)
    monkeypatch.setattr(_rank_shards, "_MOST_GATHERED_BYTES", 0)
    assert all_reduced(steps, byzantine=1)[-1][1].weights == pytest.approx(whole[-1][1].weights)


def test_a_model_on_two_gpus_gets_each_gradient_back_on_its_own():
    with FakeTensorMode():
        named = {(n,): torch.empty(3, 2, device=f"cuda:{n}") for n in range(2)}
        replicas = SimpleNamespace(size=4, within={}, device=torch.device("cuda:0"))
        flat = Flat(named, replicas, Buffers())
        for path, parameter in named.items():
            assert as_gradient(flat.views[path], parameter, 0).device == parameter.device
        assert [vector.device.index for vector in flat.vectors] == [0]


def test_a_sweep_asks_for_gpus_only_where_it_can_get_them(monkeypatch):
    task = {"name": "torch", "module": nn.Linear, "device": ["cpu", "cuda", "cuda:1"]}
    assert [run.wants_gpu for run in plan({"task": task})] == [False, True, False]
    for gpus, shares in (0, [0, 0, 0]), (2, [1, 0.5, 0.333]):
        monkeypatch.setattr(ray, "cluster_resources", lambda gpus=gpus: {"GPU": float(gpus)})
        assert [gpu_share(workers) for workers in (1, 3, 6)] == shares


@pytest.fixture
def _one_rank():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


@pytest.mark.usefixtures("_one_rank")
def test_a_state_goes_through_a_safe_load_and_a_wrong_one_changes_nothing(tmp_path):
    model = nn.Linear(2, 2)
    outer = RobustOuterStep(model, byzantine=0, excluded=["gone"])
    outer.step()
    torch.save(outer.state_dict(), tmp_path / "state")
    state = torch.load(tmp_path / "state", weights_only=True)
    fresh = RobustOuterStep(model, byzantine=0)
    other = RobustOuterStep(nn.Linear(2, 3), byzantine=0).state_dict()
    for wrong in {}, other, state | {"history": state["history"][:200]}:
        with pytest.raises(fr.CheckpointError):
            fresh.load_state_dict(wrong)
    assert fresh.steps == 0
    fresh.load_state_dict(state)
    assert (fresh.steps, fresh._policy.excluded) == (1, {"gone"})


@pytest.mark.usefixtures("_one_rank")
def test_a_stored_history_loads():
    """Five ranks have taken three steps."""
    all_reduce = RobustAllReduce(byzantine=0)
    all_reduce.load_state_dict(json.loads(SAMPLE.read_text()))
    assert all_reduce._memory.loaded == set(range(5))
    with pytest.warns(UserWarning, match="no rank has a gradient"):
        assert all_reduce([nn.Parameter(torch.ones(2))]).round == 3


@pytest.mark.usefixtures("_one_rank")
def test_an_outer_step_that_would_let_replicas_drift_is_refused():
    model = nn.Linear(2, 2)
    with pytest.raises(ValueError, match="lacks bias"):
        RobustOuterStep(model, byzantine=0, optimizer=torch.optim.SGD([model.weight], lr=1))
    with pytest.raises(fr.QuorumError, match="nobody to outvote"):
        RobustOuterStep(model, byzantine=1).step()
    model.bias.requires_grad = False
    outer = RobustOuterStep(model, byzantine=0)
    model.bias.requires_grad = True
    with pytest.raises(ValueError, match="drift apart"):
        outer.step()


@pytest.mark.usefixtures("_one_rank")
def test_an_outer_optimiser_that_fails_costs_no_work_and_moves_no_frozen_parameter():
    model = nn.Linear(2, 2)
    model(torch.ones(2)).sum().backward()
    model.bias.requires_grad = False
    optimizer = torch.optim.SGD(model.parameters(), lr=0.5, momentum=0.9)
    outer = RobustOuterStep(model, byzantine=0, optimizer=optimizer)
    weight, bias = model.weight.detach().clone(), model.bias.clone()
    model.weight.data += 1
    with optimizer.register_step_post_hook(lambda *_: 1 / 0), pytest.raises(ZeroDivisionError):
        outer.step()
    assert torch.equal(model.weight, weight + 1)
    outer.step()
    assert torch.equal(model.bias, bias)
    optimizer.state.clear()
    assert [warning.code for warning in outer.step().warnings] == ["momentum_lost"]
