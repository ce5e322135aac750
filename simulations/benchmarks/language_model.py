"""DiLoCo on distilgpt2's last block, on five processes, one of which is faulty.

Usage: python -m simulations.benchmarks.language_model. It needs transformers.

The text is Python's own help. To save time, the output layer keeps only the tokens in it.
"""

import os
from copy import deepcopy
from pathlib import Path
from pydoc_data.topics import topics
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from transformers import AutoModelForCausalLM, AutoTokenizer

from fedrobust.integrations.torch import RobustOuterStep
from simulations.benchmarks.audited import print_row

NAME = "distilbert/distilgpt2"
REPLICAS = 5
OUTER_STEPS = 6
INNER_STEPS = 4
BATCH_SIZE = 2
TOKENS = 64
HELD_OUT = 32  # passages
DISTANCES = 1.0, 2.0, 4.0  # of the attacker from the honest mean, in honest radii
DEFENCES = "plain mean", "clipped to the median length", "ours"


class Job(NamedTuple):
    """The block to train, the layers after it, and what the frozen layers make of each passage."""

    block: Any
    head: Any
    inputs: Any
    targets: Any

    def loss(self, block: Any, rows: Any, targets: Any) -> Any:
        hidden = block(self.inputs[rows])
        logits = self.head(hidden[0] if isinstance(hidden, tuple) else hidden)
        return nn.functional.cross_entropy(logits.flatten(0, 1), targets[rows].flatten())


@torch.no_grad()
def prepared() -> Job:
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_pretrained(NAME, attn_implementation="sdpa").eval()
    text = " ".join(" ".join(topics.values()).split())[:200_000]
    tokens = torch.tensor(AutoTokenizer.from_pretrained(NAME)(text, verbose=False).input_ids)
    rows = tokens[: len(tokens) // (TOKENS + 1) * (TOKENS + 1)].view(-1, TOKENS + 1)
    needed = HELD_OUT + REPLICAS * OUTER_STEPS * INNER_STEPS * BATCH_SIZE
    rows = rows[torch.randperm(len(rows))[:needed]]
    states = model.transformer(rows[:, :-1], output_hidden_states=True).hidden_states
    vocabulary, targets = rows[:, 1:].unique(return_inverse=True)
    output = nn.Linear(model.lm_head.in_features, len(vocabulary), bias=False)
    output.weight.copy_(model.lm_head.weight[vocabulary])
    head = nn.Sequential(model.transformer.ln_f, output).requires_grad_(False)
    block = type(model.transformer.h[-1])(model.config).eval()  # A new one has no hooks to pickle.
    block.load_state_dict(model.transformer.h[-1].state_dict())
    job = Job(block, head, states[-2], targets)
    own = job.loss(job.block, slice(2), targets)
    whole = model(rows[:2, :-1]).logits[..., vocabulary].flatten(0, 1)
    assert torch.isclose(own, nn.functional.cross_entropy(whole, targets[:2].flatten()))
    return job


def forged(change: Any, fault: str | float) -> Any:
    """Return what this replica sends. An attacker has seen all of the honest changes."""
    is_faulty = dist.get_rank() == REPLICAS - 1
    if fault == "flipped bits" and is_faulty:
        places = torch.randint(len(change), (8,))
        change.view(torch.int32)[places] ^= 1 << torch.randint(31, (8,), dtype=torch.int32)
    if isinstance(fault, float):
        mean = change * (not is_faulty) / (REPLICAS - 1)
        dist.all_reduce(mean)
        radius = gathered((change - mean).norm())[:-1].median()
        if is_faulty:
            return mean - fault * radius * mean / mean.norm()
    return change


def gathered(number: Any) -> Any:
    everyones = torch.zeros(REPLICAS)
    dist.all_gather(list(everyones.view(-1, 1)), number.view(1))
    return everyones


def held_out_loss(job: Job, defence: str, fault: str | float) -> float:
    rank = dist.get_rank()
    torch.manual_seed(rank)
    block = deepcopy(job.block)
    inner = torch.optim.AdamW(block.parameters(), lr=3e-4, fused=True)
    nesterov = torch.optim.SGD(block.parameters(), lr=0.7, momentum=0.5, nesterov=True)
    outer = RobustOuterStep(block, optimizer=nesterov, byzantine=int(defence == "ours"))
    targets = job.targets
    if fault == "corrupt data" and rank == REPLICAS - 1:
        targets = torch.randint_like(targets, int(targets.max()))
    own = torch.arange(HELD_OUT + rank, len(targets), REPLICAS)
    for batches in own.view(OUTER_STEPS, INNER_STEPS, BATCH_SIZE):
        shared = parameters_to_vector(block.parameters()).detach()
        for batch in batches:
            inner.zero_grad()
            job.loss(block, batch, targets).backward()
            inner.step()
        change = forged(shared - parameters_to_vector(block.parameters()).detach(), fault)
        if defence == DEFENCES[1]:
            length = change.double().norm().float()
            change *= (gathered(length).median() / length).clamp(max=1)
        vector_to_parameters(shared - change, block.parameters())
        outer.step()
    with torch.no_grad():
        return float(job.loss(block, slice(HELD_OUT), job.targets)) if rank == 0 else 0.0


def _rank(rank: int, folder: str, job: Job) -> None:
    dist.init_process_group("gloo", Path(folder, "store").as_uri(), rank=rank, world_size=REPLICAS)
    faults: list[str | float] = ["none", "corrupt data", "flipped bits", *DISTANCES]
    for fault in faults:
        losses = [f"{held_out_loss(job, defence, fault):.3f}" for defence in DEFENCES]
        if rank == 0:
            print_row(fault, *losses)
    dist.destroy_process_group()


if __name__ == "__main__":
    job = prepared()
    with torch.no_grad():
        print(f"The loss starts at {job.loss(job.block, slice(HELD_OUT), job.targets):.3f}")
    print_row("fault, or the attacker's distance", *DEFENCES)
    os.environ |= {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    with TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (folder, job), REPLICAS)
