import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.tensor import distribute_tensor

import fedrobust as fr
from fedrobust.integrations.torch import RobustAllReduce, defend
from fedrobust.lab.scenario import plan
from fedrobust.lab.training.simulation import InProcess, simulate
from simulations.benchmarks.byzfl_attacks import attacks, error
from simulations.benchmarks.cohorts import skewed_gradients

DTYPES = [torch.bfloat16, torch.float16, torch.float32, torch.float64]


def streamed(updates, like, tmp_path):
    aggregator = fr.Aggregator(like, byzantine=2)
    for client, update in enumerate(updates):
        aggregator.submit(client, update, count=torch.tensor(3))
    aggregator.save(tmp_path / "state")
    return fr.Aggregator.load(tmp_path / "state").close_round()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(), (5,), (200, 150)])
def test_tensors_come_back_as_tensors(dtype, shape, tmp_path):
    torch.manual_seed(0)
    stack = torch.randn(*shape, 9).to(dtype).movedim(-1, 0)
    stack[0], stack[1] = torch.nan, torch.finfo(dtype).max
    stack.requires_grad_()
    expected = fr.aggregate(stack.detach().double().numpy(), byzantine=2).weights
    for result in (
        fr.aggregate(stack, byzantine=2),
        fr.aggregate(list(stack), byzantine=2, counts=torch.ones(9)),
        streamed(stack, stack[2], tmp_path),
    ):
        assert list(result.rejected) == [0]
        assert (result.value.dtype, result.value.shape, result.value.device) == (
            dtype,
            shape,
            stack.device,
        )
        assert result.weights == pytest.approx(expected, abs=1e-4)
        mean = np.tensordot(result.weights[2:], stack[2:].detach().double().numpy(), 1)
        tolerance = torch.finfo(dtype).eps
        np.testing.assert_allclose(result.value.double(), mean, rtol=tolerance, atol=1e-6)


def test_state_dicts_with_batch_norm_load_again(tmp_path):
    models = [nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4)) for _ in range(7)]
    for steps, model in enumerate(models):
        model[1].num_batches_tracked += 10**steps
    states = [model.state_dict() for model in models]
    states[0]["0.weight"] = states[0]["0.weight"].to("meta")
    for result in (fr.aggregate(states, byzantine=2), streamed(states, models[1], tmp_path)):
        assert "cannot be read" in result.rejected[0]
        models[0].load_state_dict(result.value)
        assert result.value["1.num_batches_tracked"].dtype == torch.int64
        assert models[0][1].num_batches_tracked == 1000


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
def test_cpu_tensors_are_not_copied(dtype):
    from fedrobust.updates.tree import take_apart

    tensor = torch.ones(4, 6, dtype=dtype, requires_grad=True).T
    assert take_apart(tensor).leaves[()].ctypes.data == tensor.data_ptr()


def test_all_reduce_on_five_processes_with_a_faulty_one(tmp_path):
    script = Path(__file__).with_name("five_ranks.py")
    ranks = [subprocess.Popen([sys.executable, script, str(rank), tmp_path]) for rank in range(5)]
    try:
        assert [rank.wait(200) for rank in ranks] == [0] * 5
    finally:
        for rank in ranks:
            rank.kill()
    first, *others = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(5))
    assert others == [first] * 4
    assert first["robust loss"] < 0.01
    assert not first["plain loss"] < 1
    assert all(3 in suspects for suspects in first["suspects"])
    assert first["rejected"] == [3]
    assert first["gap to one process"] < 1e-5
    assert first["unused has no gradient"]
    assert first["hidden weight"] < 0.01
    assert first["mixed gap"] < 1e-4
    assert first["scaler"] == [[True, 2**16], [False, 2**15]]
    assert (first["subgroup"], first["warns"]) == (True, True)


@pytest.fixture
def one_rank():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield RobustAllReduce(byzantine=0)
    dist.destroy_process_group()


def test_a_gradient_keeps_its_own_dtype(one_rank):
    weight = nn.Parameter(torch.ones(3, dtype=torch.bfloat16))
    weight.grad_dtype = torch.float64
    weight.grad = (gradient := torch.tensor([1 + 1e-12, 2, 3], dtype=torch.float64)).clone()
    one_rank([weight])
    assert torch.equal(weight.grad, gradient)


def test_what_cannot_be_defended_is_refused(one_rank):
    sharded = distribute_tensor(torch.ones(4), dist.init_device_mesh("cpu", (1,)))
    with pytest.raises(TypeError, match=r"fully_shard\(model, mesh=mesh"):
        defend(nn.ParameterList([sharded]), byzantine=0)
    with pytest.raises(ValueError, match="nobody to outvote"):
        RobustAllReduce(byzantine=1)
    with pytest.raises(TypeError, match="DistributedDataParallel"):
        defend(nn.Linear(2, 2), byzantine=0)


@pytest.mark.parametrize("use_orig_params", [False, True])
def test_the_first_fsdp_is_refused(one_rank, use_orig_params):
    from torch.distributed.fsdp import FullyShardedDataParallel

    options = {"device_id": torch.device("cpu"), "use_orig_params": use_orig_params}
    with pytest.raises(TypeError, match="FSDP"):
        one_rank(FullyShardedDataParallel(nn.Linear(2, 2), **options).parameters())


def test_the_cnn_scenario_learns():
    runs = plan(Path(__file__).parents[2] / "simulations" / "examples" / "cnn.toml")
    [outcome] = simulate([("run", runs[-1].model_copy(update={"rounds": 30}))], InProcess())
    assert outcome.failure is None
    assert outcome.records[-1].accuracy > 0.8


def test_byzfls_attacks_run_against_our_functions(rng):
    rule, honest = fr.as_function(byzantine=10), skewed_gradients(40, rng)
    assert max(error(rule, attack, honest) for attack in attacks(rule).values()) < 1.25
    assert isinstance(rule(torch.tensor(honest)), torch.Tensor)


def test_shared_buffers_are_pytorchs_own_running_statistics():
    def build(shape, classes):
        layers = torch.nn.Conv2d(shape[0], 3, 3), torch.nn.BatchNorm2d(3), torch.nn.Flatten()
        return torch.nn.Sequential(*layers, torch.nn.Linear(3 * 6 * 6, classes))

    task = {"name": "torch", "module": build, "images": True, "buffers": True}
    whole = {"clients": 1, "byzantine": 0, "batch_size": 2000, "momentum": 0}
    [settings] = plan(whole | {"task": task, "rounds": 2, "local_epochs": 3})
    [outcome] = simulate([("run", settings)], InProcess())

    torch.manual_seed(int(np.random.default_rng([0, 0]).integers(2**63)))
    module, data = build((1, 8, 8), 10), settings.data.value

    def loss(samples):
        logits = module(torch.tensor(samples.features).view(-1, 1, 8, 8))
        return torch.nn.functional.cross_entropy(logits, torch.tensor(samples.labels))

    optimizer = torch.optim.SGD(module.parameters(), lr=0.1)
    for _ in range(6):
        optimizer.zero_grad()
        loss(data.training).backward()
        optimizer.step()
    module.eval()
    assert outcome.records[-1].loss == pytest.approx(loss(data.held_out).item(), rel=1e-4)
