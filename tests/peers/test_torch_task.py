"""A user's own training in the lab."""

from collections import Counter

import numpy as np
import pytest
import torch
from running import last, outcome
from torch import nn

from fedrobust import lab
from fedrobust.lab.data.loading import from_function
from fedrobust.lab.scenario import plan
from fedrobust.lab.training.simulation import InProcess, simulate

FEDAVG = {"momentum": 0.0, "local_steps": 3, "learning_rate": 0.3, "rounds": 8}


def network(features, classes):
    return nn.Sequential(nn.Linear(features, 16), nn.ReLU(), nn.Linear(16, classes))


def own_sgd(module, local):
    for features, labels in local.batches:
        module.zero_grad()
        nn.functional.cross_entropy(module(features), labels).backward()
        with torch.no_grad():
            for parameter in module.parameters():
                parameter -= local.learning_rate * parameter.grad


@pytest.mark.parametrize(
    "extra",
    [
        {},
        {"align_labels": True, "partition": "dirichlet"},
        {"attack": {"name": "pgd", "radius": 0.2}, "rule": "mean"},
    ],
    ids=str,
)
def test_an_optimiser_and_a_loop_of_ones_own_take_the_same_steps_as_the_default(extra):
    ways = {}, {"optimizer": "sgd"}, {"train": own_sgd}
    default, *others = (
        last(**FEDAVG, **extra, task=lab.TorchTask(network, **way)).loss for way in ways
    )
    assert others == pytest.approx([default] * 2, rel=1e-4)


def test_each_client_has_its_id_and_its_state_and_the_loss_and_augmentation_are_used():
    visits = Counter()

    def train(module, local):
        assert local.state.setdefault("id", local.client) == local.client
        visits[local.client] += not any(features.any() for features, _ in local.batches)

    task = lab.TorchTask(
        network, train=train, augment=torch.zeros_like, loss=lambda *_: torch.ones(3)
    )
    assert last(**FEDAVG, task=task).loss == 1
    assert visits == dict.fromkeys(range(10), 8)


def test_frozen_parameters_stay_and_the_saved_model_loads():
    def partly_frozen(features, classes):
        torch.manual_seed(0)
        module = nn.Sequential(nn.Linear(features, 64), nn.BatchNorm1d(64), nn.Linear(64, classes))
        module[0].requires_grad_(False)
        return module

    found = outcome(**FEDAVG, task=lab.TorchTask(partly_frozen, buffers=True), save_model=True)
    module = partly_frozen(64, 10).eval()
    state = {key: torch.tensor(array) for key, array in found._model.items()}
    assert set(module.load_state_dict(state, strict=False).missing_keys) >= {"0.weight", "0.bias"}
    features, labels, _ = plan({"seed": 0})[0].data.value.held_out
    accuracy = (module(torch.tensor(features)).argmax(1).numpy() == labels).mean()
    assert accuracy == pytest.approx(found.records[-1].accuracy)
    assert accuracy > 0.7


def test_token_ids_reach_an_embedding_or_the_error_says_how(tmp_path, rng):
    ids = rng.integers(2, 30_000, (400, 5))
    ids[:, 0] = labels = np.arange(400) % 2
    np.savez(tmp_path / "d.npz", x=ids, y=labels)

    class First(nn.Embedding):
        def forward(self, ids):
            return super().forward(ids[:, 0])

    task, path = lab.TorchTask(lambda _, classes: First(30_000, classes)), str(tmp_path / "d.npz")
    dataset = torch.utils.data.TensorDataset(torch.tensor(ids), torch.tensor(labels))
    for data in {"name": path, "standardize": False}, lambda: dataset:
        assert last(**FEDAVG, task=task, data=data).accuracy == 1
    [failed] = simulate([("run", plan({"task": task, "data": path})[0])], InProcess())
    assert "standardize = false" in failed.failure


def test_another_fault_of_a_module_with_an_embedding_is_not_blamed_on_the_data():
    class Faulty(nn.Embedding):
        def forward(self, features):
            raise RuntimeError("the indices are my own mistake")

    task = lab.TorchTask(lambda _, classes: Faulty(3, classes))
    [failed] = simulate([("run", plan({"task": task})[0])], InProcess())
    assert "my own mistake" in failed.failure
    assert "standardize" not in failed.failure


def test_only_trained_batch_norms_lose_their_running_statistics(rng):
    class Subclass(nn.BatchNorm1d):
        pass

    trained, frozen = Subclass(64), nn.BatchNorm1d(64).requires_grad_(False)
    trained.activation = nn.ReLU()
    instance = nn.InstanceNorm1d(64, track_running_stats=True)
    task = lab.TorchTask(lambda *_: nn.Sequential(nn.Sequential(trained, frozen), instance))
    task.initial(plan({})[0].data.value.training, rng)
    assert [own.running_mean is None for own in (trained, frozen, instance)] == [True, False, False]


def test_a_regression_is_not_broadcast(rng):
    features = rng.normal(size=(400, 3))
    assert (
        last(
            **FEDAVG | {"rounds": 30, "learning_rate": 0.05},
            task=lab.TorchTask(network),
            data=lambda: (features, features[:, 0]),
        ).loss
        < 0.05
    )


def test_batch_norm_scores_alike_when_the_test_rows_are_sorted_by_class(rng):
    labels = np.arange(2000) // 1000
    samples = lab.Samples(np.float32(rng.normal(size=(2000, 1)) + 6 * labels[:, None]), labels, 2)
    task = lab.TorchTask(lambda *_: nn.Sequential(nn.BatchNorm1d(1), nn.Linear(1, 2, bias=False)))
    task.initial(samples, rng)
    assert task.score(np.float32([1, 0, -1, 1]), samples).accuracy > 0.99


@pytest.mark.parametrize(
    "drawing",
    [
        lambda rows: {"sampler": torch.utils.data.SubsetRandomSampler(rows)},
        lambda rows: {
            "sampler": torch.utils.data.WeightedRandomSampler(np.isin(range(20), rows), 5)
        },
        lambda rows: {"batch_sampler": [rows[:2], rows[2:]]},
        lambda rows: {"sampler": torch.utils.data.BatchSampler(rows, 4, True), "batch_size": None},
    ],
)
def test_loaders_that_split_one_data_set_keep_their_rows_apart(drawing):
    whole = torch.utils.data.TensorDataset(torch.arange(20.0)[:, None], torch.arange(20) % 2)
    parts = list(range(15)), list(range(15, 20))
    data = from_function(lambda: [torch.utils.data.DataLoader(whole, **drawing(p)) for p in parts])
    assert (data.training.features[:, 0].tolist(), data.held_out.features[:, 0].tolist()) == parts
