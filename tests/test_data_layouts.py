"""One data set in each of the layouts that people have it in."""

import io
import json
import shutil
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image
from running import last
from scipy.ndimage import rotate

from fedrobust.files import UnreadableFile
from fedrobust.lab import ScenarioError
from fedrobust.lab.data import from_path
from fedrobust.lab.data.bundled import digits
from fedrobust.lab.data.sites import rotated
from fedrobust.lab.scenario import plan

LABELS = np.arange(24) // 8
IMAGES = np.random.default_rng(0).integers(256, size=(24, 3, 32, 32), dtype=np.uint8)
SPLITS = {"train": np.flatnonzero(np.arange(24) % 4), "test": np.arange(0, 24, 4)}


def png(image):
    Image.fromarray(np.moveaxis(image, 0, 2)).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def cifar_10(folder):
    (folder := folder / "cifar-10-batches-bin").mkdir()
    halves = np.split(SPLITS["train"], 2)
    files = {"data_batch_1": halves[0], "data_batch_2": halves[1], "test_batch": SPLITS["test"]}
    for name, rows in files.items():
        np.c_[LABELS[rows].astype("u1"), IMAGES[rows].reshape(-1, 3072)].tofile(
            folder / f"{name}.bin"
        )


def cifar_100(folder):
    for name, rows in SPLITS.items():
        labels = np.c_[rows % 2, LABELS[rows] * 40].astype("u1")
        np.c_[labels, IMAGES[rows].reshape(-1, 3072)].tofile(folder / f"{name}.bin")


def image_folders(folder):
    for split, rows in SPLITS.items():
        for row in rows:
            (own := folder / split / ["ant", "bee", "train"][LABELS[row]]).mkdir(
                parents=True, exist_ok=True
            )
            (own / f"{row:02}.PNG").write_bytes(png(IMAGES[row]))
            (own / f"._{row}.png").write_bytes(b"left by a Mac")


def hugging_face_images(folder):
    (folder / "data").mkdir()
    (folder / "README.md").touch()
    for split, rows in SPLITS.items():
        cells = [{"bytes": png(image), "path": None} for image in IMAGES[rows]]
        table = pa.table({"img": cells, "label": LABELS[rows]})
        pq.write_table(table, folder / "data" / f"{split}-00000-of-00001.parquet")


def parquet_lists(folder):
    for split, rows in SPLITS.items():
        kind = pa.list_(pa.list_(pa.list_(pa.uint8())))
        table = pa.table({"pixels": pa.array(IMAGES[rows].tolist(), kind), "label": LABELS[rows]})
        pq.write_table(table, folder / f"{split}.parquet")


def named_splits(folder):
    arrays = {"val_images": IMAGES[:2], "val_labels": LABELS[:2]}
    for split, rows in SPLITS.items():
        arrays |= {f"{split}_images": IMAGES[rows], f"{split}_labels": np.eye(3)[LABELS[rows]]}
    np.savez(folder / "d.npz", **arrays)
    return folder / "d.npz"


@pytest.mark.parametrize(
    "write", [cifar_10, cifar_100, image_folders, hugging_face_images, parquet_lists, named_splits]
)
def test_every_layout_gives_the_same_images_and_keeps_its_split(write, tmp_path):
    data = from_path(write(tmp_path) or tmp_path, standardize=False)
    for samples, rows in zip((data.training, data.held_out), SPLITS.values(), strict=True):
        assert np.array_equal(data.images(samples).features, IMAGES[rows])
        assert np.array_equal(samples.labels, LABELS[rows])


def test_leaf_keeps_its_users_and_numbers_characters(tmp_path):
    for split in "train", "test":
        users = {user: {"x": [user * 3, "abc"], "y": ["a", "b"]} for user in "ab"}
        (tmp_path / split).mkdir()
        (tmp_path / split / "all_data_0.json").write_text(json.dumps({"user_data": users}))
    data = from_path(tmp_path)
    assert data.training.features.tolist() == [[0, 0, 0], [0, 1, 2], [1, 1, 1], [0, 1, 2]]
    assert (data.users.tolist(), data.has_tokens) == ([0, 0, 1, 1], True)


def test_token_ids_stay_as_they_are_and_are_padded(tmp_path):
    ids = [[101, 30521, 102], [101, 102]] * 4
    table = pa.table({"input_ids": ids, "attention_mask": ids, "labels": [0, 1] * 4})
    pq.write_table(table, tmp_path / "d.parquet")
    features = from_path(tmp_path / "d.parquet").training.features
    assert features.dtype == np.int64
    assert {*map(tuple, features.tolist())} == {(101, 30521, 102), (101, 102, 0)}
    with pytest.raises(ScenarioError, match="cannot read token ids"):
        plan({"data": str(tmp_path / "d.parquet"), "clients": 3})


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"data_batch_1": b"\x80\x02", "test_batch": b""}, "binary version"),
        ({"train": b"\x80\x02", "meta": b""}, "binary version"),
        ({"data_batch_1.bin": b"\0" * 3000}, "cut short"),
        ({"a/1.png": png(IMAGES[0]), "b/1.png": b"junk"}, "b/1.png cannot be read"),
        ({"a/1.png": png(IMAGES[0]), "b/1.png": png(IMAGES[0])[:200]}, "b/1.png is damaged"),
        ({"a/1.png": png(IMAGES[0]), "b/1.png": png(IMAGES[0, :, :9])}, "size = 32"),
        ({"a/1.png": png(IMAGES[0])}, "2 or more classes"),
        ({"d.json": b"[1, 2]"}, "not LEAF's"),
        ({"d.json": b"[" * 100_000}, "not valid JSON"),
        ({"d.json": b'{"user_data": {"u": {"x": [[1], [1, 2]], "y": [0, 1]}}}'}, "one length"),
        ({"notes.txt": b""}, "found no"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_refused_with_the_way_out(files, message, tmp_path):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    with pytest.raises(UnreadableFile, match=message):
        from_path(tmp_path)


def saved(table, path):
    getattr(table, {".csv": "to_csv", ".xlsx": "to_excel", ".parquet": "to_parquet"}[path.suffix])(
        path, index=False
    )
    return str(path)


@pytest.mark.parametrize("name", ["d.csv", "d.xlsx", "d.parquet"])
@pytest.mark.parametrize("form", ["text", "booleans", "text alone"])
def test_categories_and_flags_are_features(name, form, tmp_path, rng):
    table = pd.DataFrame(
        {"noise": rng.normal(size=200), "kind": rng.choice(["tcp", "udp", "icmp"], 200)}
    )
    table["label"] = np.where(table.kind == "icmp", "attack", "normal")
    table = pd.get_dummies(table, columns=["kind"]) if form == "booleans" else table
    table = table.drop(columns="noise") if form == "text alone" else table
    if (name, form) == ("d.xlsx", "text alone"):
        with pytest.raises(ScenarioError, match="numbers"):
            last(data=saved(table, tmp_path / name))
    else:
        assert last(data=saved(table, tmp_path / name)).accuracy == 1


def test_rows_with_gaps_are_left_out_and_told_and_free_text_is_never_dropped_unasked(tmp_path, rng):
    table = pd.DataFrame(
        {"a": rng.normal(size=40), "b": rng.normal(size=40), "label": np.arange(40) % 2}
    )
    table.loc[[3, 7], "a"] = np.nan
    data = from_path(tmp_path / saved(table, tmp_path / "d.csv"))
    assert len(data.training.labels) + len(data.held_out.labels) == 38
    assert any("lines 5, 9" in note for note in data.notes)
    table["review"] = [f"text number {row}" for row in range(40)]
    table.loc[:30, "b"] = np.nan
    path = tmp_path / saved(table, tmp_path / "d.csv")
    for ignore, message in (None, 'ignore = "b"'), ("b", 'ignore = "review"'), ("c", "no column"):
        with pytest.raises(UnreadableFile, match=message):
            from_path(path, ignore=ignore)
    assert from_path(path, ignore="b, Review").shape == (1,)


@pytest.mark.parametrize("is_whole", [False, True])
@pytest.mark.parametrize("task", ["softmax", "mlp"])
def test_a_continuous_target_is_a_regression(is_whole, task, tmp_path, rng):
    table = pd.DataFrame(rng.normal(size=(400, 2)), columns=["a", "b"])
    table["target"] = (500 + 40 * table.a - 20 * table.b).round(0 if is_whole else 2)
    scenario = {"data": saved(table, tmp_path / "d.csv"), "task": task, "partition": "dirichlet"}
    found = last(**scenario, rounds=150, learning_rate=0.1, attack="label_flip")
    assert found.accuracy is None
    assert found.loss < 0.1


class Pairs:
    def __len__(self):
        return 24

    def __getitem__(self, row):
        return IMAGES[row] / 2, LABELS[row]


@pytest.mark.parametrize(
    "returned",
    [
        (IMAGES / 2, LABELS),
        ((IMAGES / 2).tolist(), LABELS.tolist()),
        Pairs(),
        (Pairs(), Pairs()),
        {"train": {"x": IMAGES / 2, "y": LABELS}, "test": (IMAGES[:2] / 2, LABELS[:2])},
        [{"image": image / 2, "label": label} for image, label in zip(IMAGES, LABELS, strict=True)],
    ],
    ids=lambda returned: type(returned).__name__,
)
def test_a_function_may_return_arrays_or_data_sets(returned):
    [settings] = plan({"data": lambda: returned, "clients": 3})
    features, labels, _ = settings.data.value.training
    rows = [IMAGES.reshape(24, -1).tolist().index(row) for row in (2 * features).tolist()]
    assert labels.tolist() == LABELS[rows].tolist()


def test_a_plug_in_imports_its_neighbours_and_its_error_shows_its_own_line(tmp_path):
    from ray import cloudpickle

    (folder := tmp_path / "c++").mkdir()
    (folder / "mine.py").write_text(
        "import numpy, my_helper\n\ndef rule(rows, f):\n    return my_helper.scale() * rows[0]\n\n"
        "def load(size=3):\n    return numpy.ones((size, 2)).reshape(7)\n"
    )
    keys = []
    for scale in 1, 2:
        (folder / "my_helper.py").write_text(f"def scale():\n    return {scale}\n")
        [settings] = plan({"folder": str(tmp_path), "rule": "nnm+c++/mine.py:rule"})
        keys.append(settings.key)
    assert keys[0] != keys[1]
    assert b"scale" in (sent := cloudpickle.dumps(settings.rule.value["rule"]))
    del sys.modules["my_helper"]  # A cluster's worker has no such module.
    assert cloudpickle.loads(sent)
    with pytest.raises(ScenarioError, match=r"size 10 .*\(mine.py, line 7\)"):
        plan({"folder": str(folder), "data": {"name": "mine.py:load", "size": 5}})


def test_each_site_turns_its_images_by_its_own_angle():
    data = digits()
    shards = np.array_split(np.arange(len(data.training.labels)), 2)
    turned = rotated(data, shards, 60).training.features - data.bounds[0]
    before = data.training.features - data.bounds[0]
    expected = rotate(before[0].reshape(8, 8), -30, reshape=False, order=1, mode="grid-constant")
    assert turned[0] == pytest.approx(expected.ravel(), abs=1e-5)
    assert turned[-1] == pytest.approx(before[-1], abs=1e-5)


@pytest.mark.parametrize(("extra", "said"), [("train_extra", "same part"), ("holdout", "Left out")])
def test_no_folder_of_images_is_dropped_in_silence(extra, said, tmp_path):
    image_folders(tmp_path)
    shutil.copytree(tmp_path / "test", tmp_path / extra)
    try:
        told = " ".join(from_path(tmp_path).notes)
    except UnreadableFile as error:
        told = str(error)
    assert said in told
    assert extra in told


def test_a_table_keeps_its_own_split_and_does_not_learn_from_its_labels(tmp_path):
    table = pd.DataFrame({"x": np.arange(40.0), "target": np.arange(40) % 2})
    table["label"] = np.where(table["target"], "yes", "no")
    table["class"] = np.arange(40) % 3
    table["fold"] = ["Test"] * 6 + ["train"] * 34
    table.drop(columns="class").to_csv(tmp_path / "a.csv", index=False)
    data = from_path(tmp_path / "a.csv", standardize=False)
    assert data.held_out.features.tolist() == [[row] for row in range(6)]
    assert data.training.labels.tolist() == [0, 1] * 17
    table.drop(columns="target").to_csv(tmp_path / "b.csv", index=False)
    assert 'set label = "label"' in " ".join(from_path(tmp_path / "b.csv").notes)


@pytest.mark.parametrize("test_labels", [np.full(8, -1), np.eye(2)[np.arange(8) % 2]])
def test_parts_whose_labels_do_not_match_are_refused(test_labels, tmp_path, rng):
    training = {"x_train": rng.normal(size=(20, 2)), "y_train": 1 + np.arange(20) % 2}
    np.savez(tmp_path / "d.npz", **training, x_test=rng.normal(size=(8, 2)), y_test=test_labels)
    with pytest.raises(UnreadableFile, match="no training row"):
        from_path(tmp_path / "d.npz")


def test_other_arrays_change_nothing_and_are_named(tmp_path):
    rows = np.arange(20)
    np.savez(tmp_path / "d.npz", x=rows, y=1 + rows % 2, ids=rows, test_idx=rows[:5])
    data = from_path(tmp_path / "d.npz")
    assert not data.has_tokens
    assert "'ids', 'test_idx'" in data.notes[0]
    assert "label 1 is class 0" in data.notes[1]


def placed(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


@pytest.mark.parametrize("named", ["", "data"])
def test_leaf_loads_beside_what_it_was_made_from(named, tmp_path):
    users = {user: {"x": [[0.5, 1.5], [2.5, 0.0]], "y": [0, 1]} for user in "ab"}
    for stage in "train", "test", "all_data", "sampled_data":
        content = json.dumps({"users": list(users), "user_data": users})
        placed(tmp_path / "data" / stage / "all_data_0.json").write_text(content)
    placed(tmp_path / "meta/sampling_seed.txt").write_text("1")
    placed(tmp_path / "data/raw_data/training.csv").write_text("x,label\n1,0\n2,1\n")
    for number, image in enumerate(IMAGES):
        placed(tmp_path / f"data/raw_data/by_class/{number % 2}/{number}.png").write_bytes(
            png(image)
        )
    data = from_path(tmp_path / named)
    assert (data.training.features.shape, data.users.tolist()) == ((4, 2), [0, 0, 1, 1])


@pytest.mark.parametrize(
    ("names", "is_told"),
    [
        (["irony/train-0.parquet", "sentiment/train-0.parquet"], True),
        (["1.0.0/train/0.parquet", "2.0.0/train/0.parquet"], True),
        (["irony-train.parquet", "sentiment-train.parquet"], True),
        (["train-0-of-2-a09b74b3ef9c3b56.parquet", "train-1-of-2-5f0a4c1d2e3b6978.parquet"], False),
    ],
)
def test_separate_sets_are_never_joined_in_silence(names, is_told, tmp_path, rng):
    for name in names:
        table = pa.table({"x": rng.normal(size=20), "label": [0, 1] * 10})
        pq.write_table(table, placed(tmp_path / name))
    notes = " ".join(from_path(tmp_path).notes)
    assert [name in notes for name in names] == [is_told] * 2
