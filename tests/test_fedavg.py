"""Sampled FedAvg in the lab, against its textbook form."""

import csv
from itertools import islice

import numpy as np
import pytest
from typer.testing import CliRunner

from fedrobust import lab
from fedrobust.cli import app
from fedrobust.files import UnreadableFile
from fedrobust.lab.data import from_path
from fedrobust.lab.scenario import plan
from fedrobust.lab.training.arrivals import arrivals
from fedrobust.lab.training.client import Client, deal_shards
from fedrobust.lab.training.simulation import InProcess, simulate

SAMPLED = {"clients": 100, "byzantine": 10, "clients_per_round": 20, "attack": "ipm"}


def outcome(**scenario):
    [found] = simulate([("run", *plan(scenario))], InProcess())
    return found


@pytest.mark.parametrize("optimizer", ["fedavg", "fedavgm", "fedadam"])
def test_training_follows_the_textbook(optimizer):
    """Every batch is a whole shard, so nothing is left to chance."""
    scenario = {
        "clients": 4,
        "byzantine": 0,
        "partition": "dirichlet",
        "rule": "mean",
        "rounds": 5,
        "momentum": 0,
        "batch_size": 2000,
        "local_epochs": 3,
        "proximal": 0.7,
        "counts": "shards",
        "learning_rate": 0.5,
        "schedule": {"name": "exponential", "factor": 0.8},
        "server_optimizer": optimizer,
        "server_learning_rate": 0.3,
        "server_schedule": {"name": "step", "every": 2},
    }
    [settings] = plan(scenario)
    task, data, shards = settings.task.value, settings.data.value, deal_shards(settings)
    model, first, second = np.zeros(650), 0, 0
    for round in range(5):
        models = [model.copy() for _ in shards]
        for local, shard in zip(models, shards, strict=True):
            for _ in range(3):
                gradient = task.gradient(local, data.training.take(shard))
                local -= 0.5 * 0.8**round * (gradient + 0.7 * (local - model))
        step = delta = np.average(models, axis=0, weights=list(map(len, shards))) - model
        if optimizer == "fedavgm":
            step = first = 0.9 * first + delta
        if optimizer == "fedadam":
            first, second = 0.9 * first + 0.1 * delta, 0.99 * second + 0.01 * delta**2
            step = first / (np.sqrt(second) + 1e-3)
        model = model + 0.3 * 0.5 ** (round // 2) * step
    expected = task.score(model, data.held_out).loss
    assert outcome(**scenario).records[-1].loss == pytest.approx(expected, rel=1e-4)


def test_an_epoch_sees_each_row_once():
    seen = []

    class Spy:
        initial = score = None

        def gradient(self, model, batch):
            seen.append(len(batch.labels))
            return model

    [settings] = plan({"task": Spy(), "local_epochs": 2, "batch_size": 4})
    Client(settings, np.arange(13), 0).update(np.zeros(1), 0)
    assert seen == [4, 4, 5] * 2


def test_the_stated_chance_is_how_often_a_sample_exceeds_the_budget():
    [settings] = plan(SAMPLED)
    rolls = list(islice(arrivals(settings), 5000))
    assert {len(roll.turns) + len(roll.attackers) for roll in rolls} == {20}
    assert {client for roll in rolls for client in roll.attackers} == set(range(90, 100))
    drawn, budget = np.array([len(roll.attackers) for roll in rolls]), settings.round_budget
    assert np.mean(drawn > budget) < 0.01 < np.mean(drawn >= budget)
    [stated] = plan(SAMPLED | {"budget": 3})[0].notes
    assert float(stated.split()[-1][:-2]) == pytest.approx(100 * np.mean(drawn > 3), abs=1.5)


def test_a_stratified_sample_holds_the_attackers_share():
    [settings] = plan(SAMPLED | {"sampling": "stratified"})
    assert {len(roll.attackers) for roll in islice(arrivals(settings), 50)} == {2}
    assert settings.round_budget == 2


@pytest.mark.parametrize("attack", ["none", "label_flip", {"name": "ipm", "strength": 50}])
def test_sampled_fedavg_learns(attack):
    scenario = {"attack": attack, "local_epochs": 1, "counts": "shards", "momentum": 0}
    found = outcome(**SAMPLED | scenario, learning_rate=2.0, rounds=25)
    assert (found.skipped, found.records[-1].accuracy > 0.85) == (0, True)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"clients": 100, "byzantine": 10, "participation": 0.1}, "lets no round close"),
        (SAMPLED | {"budget": 10}, "at least 21 updates"),
        (SAMPLED | {"clients_per_round": 101}, "exceeds the clients"),
        (SAMPLED | {"participation": 0.5}, "leave out participation"),
        ({"local_epochs": 1, "local_steps": 2}, "replaces local_steps"),
        ({"partition": "users"}, "needs data"),
        ({"task": {"name": "torch", "module": dict, "images": True}, "data": "gaussian"}, "images"),
    ],
)
def test_what_cannot_run_is_refused_with_the_cause(scenario, message):
    with pytest.raises(lab.ScenarioError, match=message):
        plan(scenario)


def test_a_run_in_which_no_round_closed_has_failed():
    assert "no round closed" in outcome(dropouts=0.99, rounds=3).failure


def test_skipped_rounds_show_everywhere(cluster, tmp_path):
    (tmp_path / "s.toml").write_text("clients = 12\nbyzantine = 3\ndropouts = 0.3\nrounds = 20")
    shown = CliRunner().invoke(app, ["run", str(tmp_path / "s.toml"), "--out", str(tmp_path)])
    rolls = islice(arrivals(*plan(tmp_path / "s.toml")), 20)
    share = np.mean([len(roll.turns) < 7 for roll in rolls])
    assert 0 < share < 1
    assert f"up to {share:.0%}" in shown.output
    assert f"up to {share:.0%} of rounds skipped" in lab.report(tmp_path).read_text()
    with (tmp_path / "leaderboard.csv").open() as file:
        assert float(next(csv.DictReader(file))["skipped_rounds"]) == pytest.approx(share)


@pytest.mark.parametrize("spell", ["{}", "site {}", "u{}"])
@pytest.mark.parametrize("suffix", [".csv", ".npz"])
def test_text_labels_and_a_partition_by_user(spell, suffix, tmp_path, rng):
    owners, path = rng.integers(6, size=200), tmp_path / f"data{suffix}"
    users, labels = [spell.format(o) for o in owners], np.array(["1", "cat", "dog"])[owners % 3]
    if suffix == ".npz":
        np.savez(path, x=np.c_[owners, owners**2], y=labels, who=users)
    else:
        rows = (f"{u},{o},{o * o},{y}" for u, o, y in zip(users, owners, labels, strict=True))
        path.write_text("\n".join(["Who,a,b,Label", *rows]))
    data = {"name": str(path), "user": "who"}
    [settings] = plan({"data": data, "partition": "users", "clients": 7, "byzantine": 1})
    training = settings.data.value.training
    assert (training.features.shape, training.classes) == ((150, 2), 3)
    shards = [training.take(rows) for rows in deal_shards(settings)[:6]]
    held = sorted({(*set(shard.features[:, 0]), *set(shard.labels)) for shard in shards})
    assert [label for _, label in held] == [0, 1, 2, 0, 1, 2]
    with pytest.raises(lab.ScenarioError, match="cannot share 6 users"):
        plan({"data": data, "partition": "users"})


def test_an_empty_label_is_named(tmp_path):
    (tmp_path / "d.csv").write_text("a,b,label\n1,2,x\n3,5,\n5,1,y\n2,2,x\n")
    with pytest.raises(UnreadableFile, match=r"line 3.*'label' is empty"):
        from_path(tmp_path / "d.csv")


@pytest.mark.parametrize("channels_last", [False, True])
def test_images_keep_their_shape_and_shrink_by_averaging(channels_last, tmp_path, rng):
    pixels = rng.integers(256, size=(8, 3, 4, 6), dtype=np.uint8)
    stored, labels = np.moveaxis(pixels, 1, 3) if channels_last else pixels, np.arange(8) % 2
    np.savez(tmp_path / "d.npz", x_train=stored, y_train=labels, x_test=stored, y_test=labels)
    data = from_path(tmp_path / "d.npz", shrink=2)
    scaled = (pixels - pixels.mean(axis=0)) / pixels.std()
    expected = sum(scaled[:, :, i::2, j::2] for i in (0, 1) for j in (0, 1)) / 4
    assert data.images(data.held_out).features == pytest.approx(expected, abs=1e-5)


def test_labels_that_look_alike_are_merged_or_pointed_out(tmp_path):
    labels = ["red fox", "red\xa0fox", "Zoe\u0308", "Zoë", "cat", "Cat."]
    rows = (f"{place},{place**2 % 5},{label}" for place, label in enumerate(labels))
    (tmp_path / "d.csv").write_text("\n".join(["a,b,label", *rows]), encoding="utf-8")
    data = from_path(tmp_path / "d.csv")
    assert data.training.classes == 4
    assert data.notes[-1] == "In 'label', 'cat' and 'Cat.' count as different."
