"""Attacks, tasks, partitions, schedules and data, each against an independent account."""

import gzip
from itertools import islice

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist
from truth import covariance, top_eigenvalue

import fedrobust as fr
from fedrobust.files import UnreadableFile
from fedrobust.lab import Samples, Scene, attacks
from fedrobust.lab.attacks.adversary import Adversary
from fedrobust.lab.data import from_path
from fedrobust.lab.data.partitions import PARTITIONS, dirichlet, shards, similarity
from fedrobust.lab.scenario import plan
from fedrobust.lab.training.arrivals import arrivals
from fedrobust.lab.training.tasks import Perceptron


@pytest.fixture
def scene(rng):
    return Scene(rng.standard_normal((12, 60)) * rng.uniform(1, 3, 60) + 1, 4, rng=rng)


@pytest.mark.parametrize(
    ("attack", "sent"),
    [(attacks.sign_flip, [-2, -4]), (attacks.ipm, [-4, -8]), (attacks.alie, [3.5, 4])],
)
def test_attacks_follow_their_formulas(attack, sent):
    assert Adversary(attack).forge(Scene(np.array([[1.0, 4], [3, 4]]), 2)).tolist() == [sent] * 2


@pytest.mark.parametrize("direction", ["std", "mean", "sign"])
@pytest.mark.parametrize(
    ("attack", "total"), [(attacks.min_max, np.max), (attacks.min_sum, np.sum)]
)
def test_min_attacks_go_exactly_as_far_as_the_worst_honest_client(attack, total, direction, scene):
    forged = attack(scene, direction=direction)
    worst = total(cdist(scene.honest, scene.honest, "sqeuclidean"), axis=1).max()
    assert total(cdist([forged], scene.honest, "sqeuclidean")) == pytest.approx(worst)


def test_hidra_stays_under_the_threshold_in_every_chunk(scene):
    forged = attacks.hidra(scene, chunk=20, threshold=3)
    updates = np.vstack([scene.honest, np.tile(forged, (4, 1))])
    for columns in np.split(np.arange(60), 3):
        assert (
            2 <= top_eigenvalue(updates[:, columns]) / top_eigenvalue(scene.honest[:, columns]) <= 3
        )
        assert (forged - scene.mean)[columns] @ scene.mean[columns] < 0


def test_spectral_groups_lie_along_the_top_eigenvectors(scene):
    values, vectors = np.linalg.eigh(covariance(scene.honest))
    along = abs((attacks.spectral(scene, groups=2) - scene.mean) @ vectors[:, :-3:-1])
    assert along == pytest.approx(3 * np.sqrt(values[-1]) * np.tile(np.eye(2), (2, 1)), abs=1e-6)


def test_noise_parts_the_copies(scene):
    gaps = Adversary(attacks.mimic, noise=2).forge(scene) - attacks.mimic(scene)
    assert np.linalg.norm(gaps, axis=1) == pytest.approx([2 * scene.radius] * 4, rel=0.3)
    assert len(np.unique(gaps, axis=0)) == 4


def test_sleepers_wake_and_burst():
    adversary = Adversary(attacks.sign_flip, wake=3, burst=2, period=4)
    scenes = (
        Scene(np.ones((3, 1)), 1, round, train=lambda _: np.ones((1, 1))) for round in range(10)
    )
    assert [adversary.forge(s).item() for s in scenes] == [1, 1, 1, -1, -1, 1, 1, -1, -1, 1]


@pytest.mark.parametrize("rule", ["filter", "multi_krum"])
def test_the_line_search_comes_near_a_fine_grid(rule, scene):
    def probe(rows):
        return fr.aggregate(np.vstack([scene.honest, rows]), byzantine=4, rule=rule).value

    def harm(rows):
        return np.linalg.norm(probe(rows) - scene.mean)

    grid = (np.tile(attacks.alie(scene, strength=s), (4, 1)) for s in np.geomspace(0.1, 30, 60))
    found = Adversary(attacks.alie, search=True).forge(Scene(scene.honest, 4, probe=probe))
    assert harm(found) > 0.7 * max(map(harm, grid))


@pytest.mark.parametrize("hidden", [0, 5])
def test_gradients_match_finite_differences(hidden, rng):
    task, batch = Perceptron(hidden), Samples(rng.standard_normal((7, 4)), rng.integers(0, 3, 7), 3)
    model = rng.standard_normal(len(task.initial(batch, rng)))
    numeric = approx_fprime(model, lambda point: task.score(point, batch).loss)
    assert task.gradient(model, batch) == pytest.approx(numeric, abs=1e-5)


@pytest.mark.parametrize("name", [name for name in PARTITIONS if name != "users"])
@pytest.mark.parametrize(("rows", "clients"), [(500, 7), (20, 20), (21, 20)])
def test_partitions_give_every_row_to_one_client_and_every_client_a_row(name, rows, clients, rng):
    parts = PARTITIONS[name](np.arange(rows) % 10, clients, rng)
    assert sorted(np.concatenate(parts)) == list(range(rows))
    assert (len(parts), min(map(len, parts)) > 0) == (clients, True)


def test_skew_follows_its_setting(rng):
    labels = np.arange(5000) % 10

    def top_share(parts):
        return np.mean([np.bincount(labels[part]).max() / len(part) for part in parts])

    assert top_share(dirichlet(labels, 10, rng, alpha=100)) < 0.15
    assert top_share(dirichlet(labels, 10, rng, alpha=0.05)) > 0.5
    assert top_share(shards(labels, 10, rng, each=1)) == 1
    assert top_share(similarity(labels, 10, rng, gamma=0.5)) == pytest.approx(0.55, abs=0.05)


def test_participation_and_dropouts_thin_the_rounds():
    [settings] = plan({"clients": 100, "byzantine": 0, "participation": 0.5, "dropouts": 0.2})
    sizes = [len(roll.turns) for roll in islice(arrivals(settings), 200)]
    assert np.mean(sizes) == pytest.approx(40, abs=1)


def test_buffers_hold_distinct_clients_within_the_staleness_limit():
    mode = {"name": "buffered", "size": 9, "staleness_limit": 4}
    [settings] = plan(
        {"clients": 30, "byzantine": 2, "attack": "ipm", "mode": mode, "stragglers": 0.3}
    )
    ages = set()
    for now, roll in enumerate(islice(arrivals(settings), 100)):
        assert len({turn.client for turn in roll.turns}) == 7
        ages |= {now - turn.round for turn in roll.turns}
    assert ages == {0, 1, 2, 3, 4}


def write_idx(path, array):
    content = (
        bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes() + array.tobytes()
    )
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)


@pytest.fixture
def idx_folder(tmp_path, rng):
    for part, rows, packed in (("train", 12, ".gz"), ("t10k", 4, "")):
        labels = np.arange(rows, dtype=np.uint8) % 2 * 5 + 1
        write_idx(tmp_path / f"{part}-labels-idx1-ubyte{packed}", labels)
        write_idx(
            tmp_path / f"{part}-images-idx3-ubyte{packed}", labels.repeat(6).reshape(rows, 2, 3)
        )
    return tmp_path


def test_an_idx_folder_keeps_its_split(idx_folder):
    data = from_path(idx_folder)
    training, held_out = data.training, data.held_out
    assert (training.features.shape, held_out.labels.tolist()) == ((12, 6), [0, 1, 0, 1])
    assert held_out.features[:, 0].tolist() == [-1, 1, -1, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not an IDX"),
        (b"\0\0\x08\x01\0\0\0\x04ab", "truncated"),
        (b"\0\0\x08\x02" + b"\xff" * 8, "limit"),
    ],
)
def test_a_damaged_idx_file_is_named(idx_folder, content, message):
    (idx_folder / "t10k-labels-idx1-ubyte").write_bytes(content)
    with pytest.raises(UnreadableFile, match=f"t10k-labels.*{message}"):
        from_path(idx_folder)


def test_csv_and_npz_give_the_same_data(tmp_path, rng):
    features, labels = rng.standard_normal((40, 2)).round(3), rng.integers(0, 3, 40)
    np.savez(tmp_path / "data.npz", X=features, y=np.array(list("abc"))[labels])
    rows = (
        f"{label};{a};{b}".replace(".", ",") for label, (a, b) in zip(labels, features, strict=True)
    )
    (tmp_path / "data.csv").write_text("\r\n".join(["Kind;a;b", *rows]), encoding="utf-16")
    packed, text = from_path(tmp_path / "data.npz"), from_path(tmp_path / "data.csv", label="kind")
    assert np.array_equal(packed.training.features, text.training.features)
    assert np.array_equal(packed.held_out.labels, text.held_out.labels)
    with pytest.raises(UnreadableFile, match="name the column of classes"):
        from_path(tmp_path / "data.csv")


def test_emnists_names_are_read_but_not_two_sets_at_once(idx_folder):
    for path in list(idx_folder.iterdir()):
        path.rename(idx_folder / f"emnist-digits-{path.name.replace('t10k', 'test')}")
    assert from_path(idx_folder).held_out.labels.tolist() == [0, 1, 0, 1]
    (idx_folder / "emnist-letters-test-images-idx3-ubyte").touch()
    with pytest.raises(UnreadableFile, match="several data sets"):
        from_path(idx_folder)
