"""One of three ranks, which runs training loops of many habits, plain and defended.

Usage: ddp_jobs.py RANK FOLDER. Each loop passes its model through `guard`, and its inputs through
`spoil`, and returns the module that it trained.
"""

import copy
import io
import json
import os
import sys
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel as DDP
from torch.utils.checkpoint import checkpoint

from fedrobust.integrations.torch import defend

RANK, FOLDER = int(sys.argv[1]), Path(sys.argv[2])


class Net(nn.Module):
    def __init__(self, habit=None):
        super().__init__()
        torch.manual_seed(0)
        self.habit, self.first, self.last = habit, nn.Linear(4, 8), nn.Linear(8, 1)
        if habit == "two dtypes":
            self.last.double()
        if habit in ("unused", "skipped"):
            self.spare = nn.Linear(600, 600)
        if habit == "sparse":
            self.table = nn.Embedding(5, 8, sparse=True)
            self.fixed = nn.Parameter(torch.ones(1), requires_grad=False)
        if habit == "frozen":
            self.first.requires_grad_(False)

    def forward(self, x, labels=None):
        if self.habit == "checkpoint":
            hidden = checkpoint(self.first, x.requires_grad_(), use_reentrant=True)
        else:
            hidden = self.first(x)
        if self.habit == "sparse":
            # Without the factor, plain DDP would divide a gradient that two layers share.
            hidden = hidden + 0.5 * self.table(torch.arange(len(x)) % 3)
        loss = (self.last(hidden.to(self.last.weight.dtype)) - 1).square().mean()
        return loss if labels is None else {"loss": loss}


def batches(spoil, steps=4):
    generator = torch.Generator().manual_seed(RANK)
    return [spoil(torch.randn(256, 4, generator=generator)) for _ in range(steps)]


def loop(guard, spoil, habit=None, **options):
    model = DDP(Net(habit), **options)
    if habit == "thawed":
        model.module.first.requires_grad_(False)
    guard(model)
    if habit == "thawed":
        model.module.first.requires_grad_(True)
    if habit == "deepcopy":
        model = copy.deepcopy(model)
    if habit == "saved":
        torch.save(model, file := io.BytesIO())
        model = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    optimizer = torch.optim.SGD(model.parameters(), 0.05)
    scaler = torch.amp.GradScaler("cpu", enabled=habit == "scaler")
    for step, x in enumerate(batches(spoil)):
        is_saving_up = habit == "accumulation" and step % 2 == 0
        with model.no_sync() if is_saving_up else nullcontext():
            scaler.scale(model(x)).backward()
        if not is_saving_up:
            scaler.unscale_(optimizer)
            if habit == "clipping":
                nn.utils.clip_grad_norm_(model.parameters(), 2.0)
            scaler.step(optimizer)
            scaler.update()
            optimizer.zero_grad(set_to_none=habit != "views")
    return model.module


def joined(guard, spoil, **options):
    model = DDP(Net())
    guard(model)
    optimizer = torch.optim.SGD(model.parameters(), 0.05)
    with model.join(**options):
        for x in batches(spoil, steps=5 if RANK == 0 else 3):
            optimizer.zero_grad()
            model(x).backward()
            optimizer.step()
    return model.module


def with_lightning(guard, spoil):
    import lightning
    from lightning.pytorch.callbacks import LambdaCallback
    from lightning.pytorch.plugins.environments import LightningEnvironment

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = Net()

        def training_step(self, batch):
            return self.net(batch)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.05)

    environment = LightningEnvironment()
    environment.set_global_rank(RANK)
    recipe = LambdaCallback(on_train_start=lambda trainer, _: guard(trainer.strategy.model))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=3,
        strategy="ddp",
        max_epochs=1,
        callbacks=[recipe],
        plugins=[environment],
        enable_model_summary=False,
        **quiet,
    )
    trainer.fit(module := Module(), iter(batches(spoil)))
    return module.net


def with_accelerate(guard, spoil):
    from accelerate import Accelerator

    accelerator, net = Accelerator(cpu=True, gradient_accumulation_steps=2), Net()
    model, optimizer = accelerator.prepare(net, torch.optim.SGD(net.parameters(), 0.05))
    guard(model)
    for x in batches(spoil):
        with accelerator.accumulate(model):
            accelerator.backward(model(x))
            optimizer.step()
            optimizer.zero_grad()
    return net


def with_trainer(guard, spoil):
    from transformers import Trainer, TrainerCallback, TrainingArguments

    class Defend(TrainerCallback):
        def on_train_begin(self, *_, **__):
            guard(trainer.model_wrapped)

    arguments = TrainingArguments(
        FOLDER / "trainer",
        use_cpu=True,
        ddp_backend="gloo",
        optim="sgd",
        learning_rate=0.05,
        max_grad_norm=0,
        max_steps=4,
        per_device_train_batch_size=1,
        save_strategy="no",
        disable_tqdm=True,
        report_to=[],
    )
    own = iter(batches(spoil, steps=20))

    def collate(_):
        return {"x": next(own), "labels": torch.zeros(1)}

    rows = [{"labels": 0}] * 12
    trainer = Trainer(net := Net(), arguments, collate, rows, callbacks=[Defend()])
    trainer.train()
    return net


JOBS = {
    **{
        habit: partial(loop, habit=habit)
        for habit in (
            "plain",
            "accumulation",
            "clipping",
            "scaler",
            "frozen",
            "thawed",
            "sparse",
            "checkpoint",
            "deepcopy",
            "saved",
        )
    },
    "views": partial(loop, habit="views", gradient_as_bucket_view=True),
    "static graph": partial(loop, habit="two dtypes", static_graph=True),
    "unused": partial(loop, habit="unused", find_unused_parameters=True),
    "skipped buckets": partial(
        loop,
        habit="skipped",
        find_unused_parameters=True,
        skip_all_reduce_unused_params=True,
        bucket_cap_mb=0.001,
    ),
    "join": joined,
    "join, by those left": partial(joined, divide_by_initial_world_size=False),
    "Lightning": with_lightning,
    "Accelerate": with_accelerate,
    "Trainer": with_trainer,
}


def values(job, byzantine=None, factor=1):
    def guard(model):
        if byzantine is not None:
            defend(model, byzantine=byzantine)

    net = job(guard, lambda x: x * (factor if RANK == 2 else 1))
    return torch.cat([own.detach().double().ravel() for own in net.parameters()])


def options_work():
    model = DDP(Net())
    defence = defend(model, byzantine=1, log=FOLDER / "log", frozen=["last.bias"])
    weights = []
    for trusted in [], [2]:
        defence.configure(trusted=trusted)
        model(batches(lambda x: x * (30 if RANK == 2 else 1))[0]).backward()
        weights.append(round(defence.last.verdicts[2].weight, 2))
    return weights


def mistakes_are_caught():
    model = DDP(Net("frozen"))
    defence = defend(model, byzantine=1)
    model.module.first.requires_grad_(True)
    (x,) = batches(lambda x: x, steps=1)
    with pytest.warns(UserWarning, match="first.weight, first.bias"):
        model(x).backward()
    with pytest.raises(ValueError, match="nope"):
        defence.configure(frozen=["nope"])
    defence.configure(trusted=[RANK])
    with pytest.raises(ValueError, match="different options"):
        model(x).backward()


def nan_stays_out_when_a_rank_finishes():
    model = DDP(Net())
    defend(model, byzantine=1)
    with model.join():
        for x in batches(lambda x: x * (torch.nan if RANK == 2 else 1), 3 if RANK else 2):
            model.zero_grad()
            model(x).backward()
            assert all(own.grad.isfinite().all() for own in model.parameters())


if __name__ == "__main__":
    torch.set_num_threads(1)
    os.environ |= {"RANK": str(RANK), "LOCAL_RANK": str(RANK), "WORLD_SIZE": "3"}
    os.environ |= {"LOCAL_WORLD_SIZE": "3", "MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    dist.init_process_group("gloo", (FOLDER / "store").as_uri(), rank=RANK, world_size=3)
    mistakes_are_caught()
    nan_stays_out_when_a_rank_finishes()
    found = {"options": options_work()}
    for name, job in JOBS.items():
        plain = values(job)
        runs = values(job, 0), values(job, 1, factor=30), values(job, factor=30)
        found[name] = [float((run - plain).abs().nan_to_num(1e9).max()) for run in runs]
    (FOLDER / f"{RANK}.json").write_text(json.dumps(found))
    dist.destroy_process_group()
