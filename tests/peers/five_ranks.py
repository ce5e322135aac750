"""One rank of a linear regression in which rank 3 is faulty. test_torch.py starts five."""

import json
import sys
import warnings
from pathlib import Path

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import fedrobust as fr
from fedrobust.integrations.torch import RobustAllReduce, defend


def average(parameters):
    for parameter in parameters:
        dist.all_reduce(parameter.grad)
        parameter.grad /= 5


def train(rank, reduce):
    torch.manual_seed(0)
    model, truth = torch.nn.Linear(12, 3), torch.randn(12, 3)
    optimiser = torch.optim.SGD(model.parameters(), lr=0.3)
    torch.manual_seed(1 + rank)
    reports = []
    for step in range(40):
        features = torch.randn(64, 12)
        optimiser.zero_grad()
        (model(features) - features @ truth).square().mean().backward()
        if rank == 3:
            model.weight.grad *= torch.nan if step == 39 and reduce is not average else -20
        reports.append(reduce(model.parameters()))
        optimiser.step()
    return model, (model.weight.T - truth).square().mean().item(), reports


def gap_to_one_process(rank):
    torch.manual_seed(2)
    gradients = torch.randn(5, 1003) + torch.arange(5)[:, None] ** 2 / 10
    used, unused = torch.zeros(1003, requires_grad=True), torch.zeros(2, requires_grad=True)
    used.grad = gradients[rank].clone()
    RobustAllReduce(byzantine=1)([used, unused])
    return (used.grad - fr.aggregate(gradients, byzantine=1).value).abs().max().item(), unused.grad


def weight_behind_a_wide_parameter(rank):
    torch.manual_seed(3 + rank)
    parameters = [torch.zeros(size, requires_grad=True) for size in (300, 9, 200)]
    for parameter, scale in zip(parameters, (1, 1e5, 1), strict=True):
        parameter.grad = scale * torch.randn_like(parameter) + 5 * (rank == 3)
    return RobustAllReduce(byzantine=1)(parameters).weights[3]


class Mixed(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(4)
        self.table = torch.nn.Embedding(9, 33, sparse=True)
        self.layers = torch.nn.Sequential(torch.nn.Linear(33, 301), torch.nn.Linear(301, 1))
        self.phase = torch.nn.Parameter(torch.randn(3, dtype=torch.cfloat))

    def forward(self, rank):
        scale = -50 if rank == 3 else 1 + rank / 10
        outputs = self.layers(self.table(torch.tensor([0, rank])))
        return scale * (outputs.square().mean() + (self.phase * (1 + 2j)).real.sum())


def gradients(model):
    return [parameter.grad.to_dense() for parameter in model.parameters()]


def gaps_of_mixed_gradients(rank):
    """Compare our call and the DDP hook, over several buckets, with one process's aggregate."""
    models = [Mixed() for _ in range(5)]
    for other, model in enumerate(models):
        model(other).backward()
    expected = fr.aggregate([gradients(model) for model in models], byzantine=1).value
    RobustAllReduce(byzantine=1)(models[rank].parameters())
    wrapped = DistributedDataParallel(Mixed(), bucket_cap_mb=0.001)
    all_reduce = defend(wrapped, byzantine=1, history=False)
    for _ in range(3):  # DDP deals its buckets anew after the first step.
        wrapped.zero_grad()
        wrapped(rank).backward()
    assert all_reduce.last.suspects == [3]
    assert models[rank].table.weight.grad.is_sparse
    assert wrapped.module.table.weight.grad.is_sparse
    pairs = zip(gradients(models[rank]) + gradients(wrapped), expected * 2, strict=True)
    return max((ours - theirs).abs().max().item() for ours, theirs in pairs)


def steps_under_a_scaler(rank, overflowing):
    weight, scaler = torch.nn.Parameter(torch.ones(4)), torch.amp.GradScaler("cpu")
    optimiser = torch.optim.SGD([weight], lr=0.1)
    scaler.scale(weight.sum() * (1e38 if rank < overflowing else 1 + rank)).backward()
    RobustAllReduce(byzantine=1)([weight])
    scaler.step(optimiser)
    scaler.update()
    return bool(weight[0] < 1), scaler.get_scale()


def suspects_in_a_subgroup(rank):
    group, weight = dist.new_group([1, 2, 4]), torch.nn.Parameter(torch.ones(4))
    weight.grad = torch.full((4,), torch.nan if rank == 4 else 1.0 + rank)
    try:
        report = RobustAllReduce(byzantine=1, group=group)([weight])
    except ValueError as error:
        return rank in (0, 3) and "not in the group" in str(error)
    return report.suspects == list(report.rejected) == [4]


def warns_after_plain_ddp(rank):
    model = DistributedDataParallel(torch.nn.Linear(3, 1))
    model(torch.full((3,), float(rank))).backward()
    with warnings.catch_warnings(record=True) as caught:
        RobustAllReduce(byzantine=1)(model.parameters())
    return any("defend(model)" in str(warning.message) for warning in caught)


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    torch.set_num_threads(1)
    dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=5)
    model, loss, reports = train(rank, RobustAllReduce(byzantine=1))
    gap, unused = gap_to_one_process(rank)
    found = {
        "model": model.weight.tolist(),
        "robust loss": loss,
        "plain loss": train(rank, average)[1],
        "suspects": [report.suspects for report in reports],
        "rejected": list(reports[-1].rejected),
        "gap to one process": gap,
        "hidden weight": weight_behind_a_wide_parameter(rank),
        "mixed gap": gaps_of_mixed_gradients(rank),
        "scaler": [steps_under_a_scaler(rank, overflowing) for overflowing in (1, 4)],
        "subgroup": suspects_in_a_subgroup(rank),
        "warns": warns_after_plain_ddp(rank),
        "unused has no gradient": unused is None,
    }
    (folder / f"{rank}.json").write_text(json.dumps(found))
    dist.destroy_process_group()
