"""One rank of a linear regression in which rank 3 is faulty. test_torch.py starts five."""

import json
import sys
from pathlib import Path

import torch
import torch.distributed as dist

import fedrobust as fr
from fedrobust.integrations.torch import RobustAllReduce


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
        "unused has no gradient": unused is None,
    }
    (folder / f"{rank}.json").write_text(json.dumps(found))
    dist.destroy_process_group()
