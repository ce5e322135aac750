"""One of six ranks, in three replicas of two. test_sharded_training.py starts them.

Each function raises if it finds a fault. The truth is one process, or PyTorch's own HSDP.
"""

import json
import sys
import traceback
from copy import deepcopy
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoint
from torch import nn
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import Replicate, Shard, distribute_tensor
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

import fedrobust as fr
from fedrobust.integrations.torch import RobustAllReduce, RobustOuterStep, defend

RANK, FOLDER = int(sys.argv[1]), Path(sys.argv[2])
dist.init_process_group("gloo", (FOLDER / "store").as_uri(), timedelta(seconds=90), 6, RANK)
MESH = dist.init_device_mesh("cpu", (3, 2), mesh_dim_names=("replicate", "shard"))
GROUP, REPLICA = MESH["replicate"].get_group(), RANK // 2


def network(mesh=None, **options):
    """Its shards are uneven, and the last layer has an empty one."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 7), nn.Tanh(), nn.Linear(7, 1))
    if mesh is not None:
        for part in model[0], model:
            fully_shard(part, mesh=mesh, **options)
    return model


def backward(model, *seed):
    features = torch.tensor(np.random.default_rng(seed).normal(size=(8, 6))).float()
    (model(features).float() - features[:, :1]).square().mean().backward()


def whole(tensors):
    tensors = (own.full_tensor() if hasattr(own, "placements") else own for own in tensors)
    return torch.cat([own.detach().double().flatten() for own in tensors]).numpy()


def without_a_budget_it_is_hsdp():
    bfloat16 = MixedPrecisionPolicy(param_dtype=torch.bfloat16, reduce_dtype=torch.float32)
    for options in {}, {"mp_policy": bfloat16}:
        ends = []
        for mesh in MESH, MESH["shard"]:
            model = network(mesh, **options)
            optimizer = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.5)
            all_reduce = RobustAllReduce(byzantine=0, group=GROUP)
            for step in range(3):
                optimizer.zero_grad(set_to_none=step != 1)
                for part in range(2):
                    backward(model, RANK, step, part)
                if mesh is not MESH:
                    all_reduce(model.parameters())
                nn.utils.clip_grad_norm_(model.parameters(), 0.5)
                optimizer.step()
            ends.append(whole(model.parameters()))
        assert ends[1] == pytest.approx(ends[0], abs=1e-6)


def reduced(rounds, placements, **options):
    """Reduce the given gradients, and compare each step with that of one process."""
    all_reduce = RobustAllReduce(byzantine=1, group=GROUP, **options)
    single = fr.Aggregator(rounds[0][0], byzantine=1, frozen=())
    for gradients in rounds:
        parameters = []
        for gradient, placement in zip(gradients[REPLICA], placements, strict=True):
            if placement is not None:
                gradient = distribute_tensor(
                    gradient, MESH["shard"], [placement], src_data_rank=None
                )
            parameters.append(nn.Parameter(torch.zeros_like(gradient)))
            parameters[-1].grad = gradient
        found = all_reduce(parameters)
        for replica, own in enumerate(gradients):
            single.submit(replica, own)
        wanted = single.close_round()
        assert found.weights == pytest.approx(wanted.weights, abs=1e-4)
        for parameter, mean in zip(parameters, wanted.value, strict=True):
            assert parameter.grad.dtype == mean.dtype
            error = 2 * torch.finfo(mean.dtype).eps + 2e-4
            size = abs(whole([mean])).max()
            assert whole([parameter.grad]) == pytest.approx(whole([mean]), abs=error * size)
    return found


def the_weights_are_those_of_one_process():
    torch.manual_seed(1)
    shapes = {(301, 200): 1, (1, 9): 1e3, (3,): 0.1, (6, 10): 30, (50,): 1, (20,): 5}
    dtypes = [
        torch.float32,
        torch.float32,
        torch.bfloat16,
        torch.float32,
        torch.float32,
        torch.float16,
    ]
    rounds = [
        [
            [
                (scale * (torch.randn(shape) + 0.5 * (replica == 2))).to(dtype)
                for (shape, scale), dtype in zip(shapes.items(), dtypes, strict=True)
            ]
            for replica in range(3)
        ]
        for _ in range(4)
    ]
    found = reduced(rounds, [Shard(0), Shard(0), Shard(0), Shard(1), Replicate(), None])
    assert found.ranks == [0, 2, 4]
    assert found.weights.argmin() == 2


def a_fault_on_one_rank_counts_against_its_replica():
    for fault in torch.nan, 1e30:
        model = network(MESH["shard"])
        backward(model, RANK)
        if RANK == 3:
            model[0].bias.grad.to_local()[0] = fault
        log = FOLDER / f"log{fault}"
        found = RobustAllReduce(byzantine=1, group=GROUP, log=log)(model.parameters())
        assert (found.weights[1], found.suspects) == (0, [2])
        assert abs(whole(own.grad for own in model.parameters())).max() < 10
        dist.barrier()
        assert len(log.read_text().splitlines()) == 1


def any_rank_names_its_replica():
    model = network(MESH["shard"])
    backward(model, RANK)
    found = RobustAllReduce(byzantine=0, group=GROUP, excluded=[3])(model.parameters())
    assert found.weights == pytest.approx([0.5, 0, 0.5])


def tensor_parallelism():
    torch.manual_seed(0)
    plain = nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 1))
    model = deepcopy(plain)
    parallelize_module(model, MESH["shard"], {"0": ColwiseParallel(), "2": RowwiseParallel()})
    found = []
    for own in plain, model:
        backward(own, REPLICA)
        found.append(RobustAllReduce(byzantine=1, group=GROUP)(own.parameters()).weights)
    assert found[1] == pytest.approx(found[0], abs=1e-4)
    means = [whole(own.grad for own in each.parameters()) for each in (plain, model)]
    assert means[1] == pytest.approx(means[0], abs=1e-4)


def what_cannot_work_raises_on_every_rank():
    hybrid, sharded = network(MESH), network(MESH["shard"])
    with pytest.raises(TypeError, match="shard within each replica"):
        defend(hybrid, byzantine=1)
    for model, group in (hybrid, GROUP), (sharded, None):
        with pytest.raises(ValueError, match="nobody to outvote"):
            RobustAllReduce(byzantine=1, group=group)(model.parameters())
    for own in {"rule": "que"}, {"rule": fr.rules.Spectral(bound=2.0)}, {"observe": True}:
        with pytest.raises(ValueError, match="different options"):
            RobustAllReduce(byzantine=1, group=GROUP, **own if RANK == 5 else {})(
                sharded.parameters()
            )

    def favouring(cloud, *_):
        return np.where(np.arange(len(cloud.prior)) == RANK, 0.8, 1) * cloud.prior

    plain = network()
    backward(plain, RANK)
    with pytest.raises(ValueError, match="different weights"):
        RobustAllReduce(byzantine=1, rule=favouring)(plain)
    used, fresh = RobustAllReduce(byzantine=1), RobustAllReduce(byzantine=1)
    used(plain)
    with pytest.raises(ValueError, match="different histories"):
        (fresh if RANK else used)(plain)
    with pytest.raises(fr.QuorumError):
        RobustAllReduce(byzantine=1, group=GROUP, excluded=[3])(sharded)
    with pytest.raises(ValueError, match="different parameters"):
        RobustAllReduce(byzantine=1)(list(network().parameters())[: 3 if RANK == 1 else 4])


class Site:
    def __init__(self, mesh=None, **options):
        self.model = network(mesh)
        self.inner = torch.optim.SGD(self.model.parameters(), lr=0.1)
        self.optimizer = torch.optim.SGD(self.model.parameters(), 0.7, 0.9, nesterov=True)
        options = {"byzantine": 1, "optimizer": self.optimizer} | options
        self.outer = RobustOuterStep(self.model, **options)

    def train(self, *seed):
        for step in range(2):
            self.inner.zero_grad()
            backward(self.model, *seed, step)
            self.inner.step()

    def step(self, *seed, **options):
        self.train(*seed)
        return self.outer.step(**options)

    @property
    def values(self):
        return whole(self.model.parameters())


def without_a_budget_it_is_diloco():
    for rate, momentum in (0.7, 0.9), (1, 0):
        site = Site(
            MESH["shard"], byzantine=0, group=GROUP, **{} if momentum else {"optimizer": None}
        )
        shared, velocity = site.values, 0
        for step in range(3):
            site.train(RANK, step)
            change = torch.tensor(shared - site.values)
            dist.all_reduce(change, group=GROUP)
            velocity = momentum * velocity + change.numpy() / 3
            shared = shared - rate * (change.numpy() / 3 + momentum * velocity)
            site.outer.step()
            assert site.values == pytest.approx(shared, abs=1e-6)


def an_outer_step_outvotes_a_replica_and_skips_when_it_cannot():
    site = Site(name=f"site {RANK}", byzantine=2)
    for step, faulty in enumerate([[5], [0, 1, 2, 3]]):
        before = site.values
        site.train(RANK, step)
        if RANK in faulty:
            site.model[0].weight.data[0, 0] = torch.nan if step else 1e4
        found = site.outer.step()
        if step:
            assert found.warnings[-1].code == "step_overflowed"
            assert np.array_equal(site.values, before)
        else:
            assert (found.suspects, found.weights[5]) == (["site 5"], 0)
            assert 0 < abs(site.values - before).max() < 1


def a_checkpoint_resumes_with_the_same_bits():
    first, second = (Site(MESH["shard"], group=GROUP) for _ in range(2))
    for step in range(3):
        first.step(RANK, step)
    second.step(RANK, 9)  # Its optimiser gets a state to load into.

    def parts(site):
        return {"model": site.model, "optimizer": site.optimizer, "outer": site.outer}

    checkpoint.save(parts(first), checkpoint_id=FOLDER / "checkpoint")
    checkpoint.load(parts(second), checkpoint_id=FOLDER / "checkpoint")
    found = [site.step(RANK, 3) for site in (first, second)]
    assert np.array_equal(found[0].weights, found[1].weights)
    assert np.array_equal(first.values, second.values)
    assert found[1].round == 3


def a_replica_leaves_and_another_joins():
    two = [dist.new_group([shard, shard + 2]) for shard in range(2)][RANK % 2]
    site = Site(MESH["shard"], group=GROUP, name="abc"[REPLICA])
    site.step(RANK, 0)
    if REPLICA < 2:
        found = site.step(RANK, 1, group=two)
        assert (found.ranks, found.warnings[0].code) == (["a", "b"], "budget_shrank")
    else:
        site = Site(MESH["shard"], name="c")  # It has restarted, with nothing.
    found = site.step(RANK, 2, group=GROUP)
    assert (found.round, found.weights[2], found.warnings[-1].code) == (2, 0, "replica_caught_up")
    found = site.step(RANK, 3)
    assert found.weights.min() > 0
    everyones = [None] * 6
    dist.all_gather_object(everyones, (site.values.tobytes(), found.weights.tobytes()))
    assert len(set(everyones)) == 1


def newcomers_do_not_outvote_the_trained_model():
    site = Site()
    for step in range(2):
        site.step(RANK, step)
    trained = site.values
    if RANK >= 2:
        site = Site()
    found = site.step(RANK, 2)
    assert (found.round, np.flatnonzero(found.weights).tolist()) == (2, [0, 1])
    assert 0 < abs(site.values - trained).max() < abs(site.values - Site().values).max()
    if RANK >= 1:
        site = Site()
    with pytest.raises(fr.QuorumError, match="vouch"):
        site.step(RANK, 3)
    site.outer.configure(trusted=[0])
    assert site.outer.step().round == 3


def same_everywhere(site):
    everyones = [None] * 6
    dist.all_gather_object(everyones, site.values.tobytes())
    return len(set(everyones)) == 1


def a_replica_whose_state_has_drifted_is_mended_and_never_copied():
    site = Site()
    heaviest = site.step(RANK, 0).weights.argmax()
    drifted, restarted = heaviest, (heaviest + 1) % 6
    if drifted == RANK:
        site.optimizer.state[site.model[0].weight]["momentum_buffer"][0, 0] = 1e6
    if restarted == RANK:
        site = Site()
    found = site.step(RANK, 1)
    assert sorted(np.flatnonzero(found.weights == 0)) == sorted([drifted, restarted])
    for group in site.optimizer.param_groups:
        group["lr"] = np.cos(1.0 + (RANK == 4))
    if RANK == 3:
        site.outer._shared["0.weight",] *= 1 + 2e-7  # as another processor might round
    found = site.step(RANK, 2)
    assert "rest: 4." in found.warnings[-1]
    assert abs(site.values).max() < 3
    if RANK == 3:
        site.outer._shared["0.weight",] += 0.01
    site.step(RANK, 3)
    assert same_everywhere(site)


def a_fraction_does_not_shrink_when_a_replica_leaves():
    two = [dist.new_group([shard, shard + 2]) for shard in range(2)][RANK % 2]
    site = Site(MESH["shard"], group=GROUP, byzantine=0.33)
    site.step(RANK, 0)
    if REPLICA < 2:
        site.train(RANK, 1)
        site.model[0].weight.data.add_(1e9 * REPLICA)
        site.outer.step(group=two)
        assert abs(site.values).max() < 3


def an_evaluation_does_not_hide_the_shards():
    ends = []
    for evaluates in False, True:
        site = Site(MESH["shard"], group=GROUP, byzantine=0, excluded=[5])
        for step in range(2):
            site.train(RANK, step)
            if evaluates:
                site.model(torch.ones(1, 6))
            assert site.outer.step().weights[2] == 0
        ends.append(site.values)
    assert np.array_equal(*ends)
    all_reduce = RobustAllReduce(byzantine=1, group=GROUP)
    backward(site.model, RANK)
    with torch.no_grad():
        site.model(torch.ones(1, 6))
    with pytest.raises(ValueError, match="pass the module itself"):
        all_reduce(site.model.parameters())
    all_reduce(site.model)
    site.inner.step()
    assert same_everywhere(site)


def replicas_that_start_apart_are_refused():
    torch.manual_seed(RANK)
    model = nn.Linear(3, 2)
    before = whole(model.parameters())
    with pytest.raises(fr.QuorumError, match="Start all from the same"):
        RobustOuterStep(model, byzantine=1).step()
    assert np.array_equal(whole(model.parameters()), before)


CHECKS = [
    without_a_budget_it_is_hsdp,
    the_weights_are_those_of_one_process,
    a_fault_on_one_rank_counts_against_its_replica,
    any_rank_names_its_replica,
    tensor_parallelism,
    what_cannot_work_raises_on_every_rank,
    without_a_budget_it_is_diloco,
    an_outer_step_outvotes_a_replica_and_skips_when_it_cannot,
    a_checkpoint_resumes_with_the_same_bits,
    a_replica_leaves_and_another_joins,
    newcomers_do_not_outvote_the_trained_model,
    a_replica_whose_state_has_drifted_is_mended_and_never_copied,
    a_fraction_does_not_shrink_when_a_replica_leaves,
    an_evaluation_does_not_hide_the_shards,
    replicas_that_start_apart_are_refused,
]
faults = {}
for check in CHECKS:
    try:
        check()
    except (Exception, pytest.fail.Exception):
        faults[check.__name__] = traceback.format_exc()
        (FOLDER / f"{RANK}.json").write_text(json.dumps(faults))
(FOLDER / f"{RANK}.json").write_text(json.dumps(faults))
dist.destroy_process_group()
