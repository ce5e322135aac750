"""DiLoCo on the handwritten digits. The last replica has wrong labels.

Usage: torchrun --nproc-per-node 5 --master-addr 127.0.0.1 -m simulations.examples.diloco
   or: python -m simulations.examples.diloco, which runs three replicas under Ray Train.
"""

import os
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn

from fedrobust.integrations.torch import RobustOuterStep

OUTER_STEPS = 12
INNER_STEPS = 20
TRAINING_ROWS = 1500


def train() -> list[str]:
    """Train without the defence and with it, and describe how each ended."""
    rank = dist.get_rank()
    replicas = dist.get_world_size()
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    pixels = pixels.float() / 16
    own = torch.arange(rank, TRAINING_ROWS, replicas)
    taught = 9 - labels if rank == replicas - 1 else labels

    findings = []
    for byzantine in 0, 1:
        torch.manual_seed(0)  # Every replica starts from the same model.
        model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
        inner = torch.optim.AdamW(model.parameters(), lr=0.01)
        nesterov = torch.optim.SGD(model.parameters(), lr=0.7, momentum=0.5, nesterov=True)
        outer = RobustOuterStep(model, optimizer=nesterov, byzantine=byzantine)
        while outer.steps < OUTER_STEPS:
            for _ in range(INNER_STEPS):
                batch = own[torch.randint(len(own), (32,))]
                inner.zero_grad()
                nn.functional.cross_entropy(model(pixels[batch]), taught[batch]).backward()
                inner.step()
            result = outer.step()
        loss = nn.functional.cross_entropy(model(pixels[TRAINING_ROWS:]), labels[TRAINING_ROWS:])
        findings.append(f"{byzantine=}: held-out loss {loss:.2f}, suspects {result.suspects}")
    return findings


def under_ray_train() -> None:
    from ray.train import RunConfig, ScalingConfig
    from ray.train.torch import TorchTrainer

    from fedrobust.distributed import ray_session

    with ray_session(cpus=4), TemporaryDirectory() as folder:
        report = Path(folder, "findings.txt")

        def worker() -> None:
            findings = train()  # Ray Train has started the process group.
            if dist.get_rank() == 0:
                report.write_text("\n".join(findings))

        scaling = ScalingConfig(num_workers=3)
        TorchTrainer(
            worker, scaling_config=scaling, run_config=RunConfig(storage_path=folder)
        ).fit()
        print(report.read_text())


if __name__ == "__main__":
    if "RANK" in os.environ:
        dist.init_process_group("gloo")
        findings = train()
        if dist.get_rank() == 0:
            print(*findings, sep="\n")
        dist.destroy_process_group()
    else:
        under_ray_train()
