"""`fedrobust merge`."""

import json
import os
import pickle
import shutil
import tracemalloc
import zipfile
from pathlib import Path

import ml_dtypes
import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import load_file, save_file
from typer.testing import CliRunner

import fedrobust as fr
from fedrobust.cli import app
from fedrobust.files import checkpoints

WRITERS = {
    "safetensors": lambda path, own: save_file(own, f"{path}.safetensors", {"format": "pt"}),
    "npz": lambda path, own: np.savez(path, **own),
    "compressed": lambda path, own: np.savez_compressed(path, **own),
}


def model(rng, dtype="f4"):
    return {
        "fc.weight": rng.normal(1, 0.1, (20, 30)).astype(dtype),
        "odd": rng.normal(size=3).astype("f2"),
        "wide": rng.normal(size=5),
        "steps": np.array(7),
        "empty": np.zeros((0, 3), "f4"),
    }


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sites").mkdir()
    return tmp_path / "sites"


def fill(folder, models, kind="safetensors"):
    for place, own in enumerate(models):
        WRITERS[kind](folder / f"site{place}", own)


def merge(*words, out="out.safetensors"):
    return CliRunner().invoke(app, ["merge", *words, "--byzantine", "1", "--out", out, "--json"])


def written():
    return sorted(path.name for path in Path().iterdir())


def verdicts(done):
    return {name: own["verdict"] for name, own in json.loads(done.stdout)["files"].items()}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("out", ["out.safetensors", "out.npz"])
def test_it_gives_what_aggregate_does(kind, out, folder, rng):
    models = [model(rng) for _ in range(7)]
    models[3]["fc.weight"] *= -9
    if kind != "safetensors":
        models[1]["fc.weight"] = np.asfortranarray(models[1]["fc.weight"])
        models[2]["wide"] = models[2]["wide"].astype(">f8")
    fill(folder, models, kind)
    done = merge("sites", out=out)
    assert done.exit_code == 3
    assert list(verdicts(done).values()) == ["ok"] * 3 + ["suspect"] + ["ok"] * 3
    merged = np.load(out) if out.endswith("npz") else load_file(out)
    for key, expected in fr.aggregate(models, byzantine=1).value.items():
        assert (merged[key].dtype, merged[key].shape) == (expected.dtype, expected.shape)
        assert merged[key] == pytest.approx(expected, rel=1e-3)
    assert written() == [out, "sites"]


def test_bfloat16_and_shared_metadata_are_kept(folder, rng):
    fill(folder, [model(rng, ml_dtypes.bfloat16) for _ in range(5)])
    assert merge("sites").exit_code == 0
    with safe_open("out.safetensors", "numpy") as merged:
        assert merged.get_slice("fc.weight").get_dtype() == "BF16"
        assert merged.metadata() == {"format": "pt"}
    done = merge("sites", out="out.npz")
    assert (done.exit_code, "out.npz" in written()) == (1, False)
    assert "cannot hold 'fc.weight'" in done.stderr


class Explosive:
    def __reduce__(self):
        return os.mkdir, ("exploded",)


def cut(path, rng):
    WRITERS["safetensors"](path.with_suffix(""), model(rng))
    os.truncate(path, 999)


def flipped(path, rng):
    np.savez(path, **model(rng))
    data = bytearray(path.read_bytes())
    data[999] ^= 1
    path.write_bytes(data)


def zipped_pickle(path, rng):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("archive/data.pkl", pickle.dumps(Explosive()))


ODD = {
    "cut.safetensors": (cut, "damaged"),
    "flipped.npz": (flipped, "damaged"),
    "empty.npz": (lambda path, rng: path.touch(), "damaged"),
    "new.pt": (zipped_pickle, "safetensors.torch.save_file(torch.load("),
    "old.npz": (lambda path, rng: path.write_bytes(pickle.dumps(Explosive())), "pickle"),
    "objects.npz": (lambda path, rng: np.savez(path, w=[Explosive()]), "pickled"),
    "other.npz": (lambda path, rng: np.savez(path, w=[1.0]), "structure"),
    "text.npz": (lambda path, rng: np.savez(path, **model(rng) | {"odd": ["a"] * 3}), "odd"),
    "nan.npz": (lambda path, rng: np.savez(path, **model(rng) | {"odd": [np.nan] * 3}), "NaN"),
    "bomb.npz": (lambda path, rng: np.savez_compressed(path, w=np.zeros(10**6)), "far more"),
    "gone.npz": (lambda path, rng: path.symlink_to("nowhere"), "cannot be read"),
    "pipe.npz": (lambda path, rng: os.mkfifo(path), "regular file"),
}


@pytest.mark.parametrize("name", ODD)
def test_an_odd_file_is_rejected_by_name_and_the_rest_go_on(name, folder, rng):
    fill(folder, [model(rng) for _ in range(4)])
    write, reason = ODD[name]
    write(folder / name, rng)
    done = merge("sites")
    assert done.exit_code == 3
    assert reason in json.loads(done.stdout)["files"][name]["reason"]
    assert written() == ["out.safetensors", "sites"]


@pytest.mark.parametrize(
    ("file", "text"),
    [
        (None, "site2=5,site0.safetensors=1, site1=2"),
        (None, "1,2,5"),
        ("counts.json", '{"site2": 5, "site0": 1, "site1": 2}'),
        ("counts.csv", "\ufefffile;rows\r\nsite2;5\r\nsite0;1\r\n\r\nsite1;2\r\n"),
    ],
)
def test_counts_go_by_name(file, text, folder):
    fill(folder, [{"w": np.array([value])} for value in (8.0, 0.0, 16.0)])
    if file:
        (folder / file).write_text(text, encoding="utf-8")
    words = ["merge", "sites", "--byzantine", "0", "--out", "out.npz", "--counts"]
    assert CliRunner().invoke(app, [*words, f"sites/{file}" if file else text]).exit_code == 0
    assert np.load("out.npz")["w"] == pytest.approx([11])


def test_lengths_are_measured_from_the_base(folder, rng):
    start = rng.normal(0, 100, 300)
    counts = np.geomspace(100, 2400, 9)
    fill(folder, [{"w": start + count / 1000 * rng.normal(1, 0.5, 300)} for count in counts])
    save_file({"w": start}, folder / "base.safetensors")
    words = "sites", "--counts", ",".join(map(str, counts)), "--base", "sites/base.safetensors"
    done = merge(*words)
    assert done.exit_code == 0
    assert json.loads(done.stdout)["files"]["site8.safetensors"]["kept"] > 0.4


def test_files_of_one_name_are_told_apart_and_an_earlier_result_has_no_vote(folder, rng):
    for site in "abc":
        (folder / site).mkdir()
        np.savez(folder / site / "model", **model(rng))
    for _ in range(2):
        done = merge("sites/a", "sites/b/model.npz", "sites/c", out="sites/a/out.npz")
        assert list(verdicts(done)) == [str(Path(site, "model.npz")) for site in "abc"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["nowhere"], "does not exist"),
        (["."], "holds no"),
        (["sites", "sites/site0.safetensors"], "given twice"),
        (["sites/site0.safetensors"], "no honest majority"),
        (["sites", "--counts", "site0=1"], "no entry for 'site1"),
        (["sites", "--counts", "1,2,-3"], "positive number"),
        (["sites", "--counts", "1.200,300,50"], "thousands mark"),
        (["sites", "--counts", "counts.csv"], "neither a file"),
        (["sites", "--base", "nowhere.npz"], "--base nowhere.npz"),
        (["sites", "--rule", "filtre"], "Did you mean"),
    ],
)
def test_a_mistake_is_named(words, message, folder, rng):
    fill(folder, [model(rng) for _ in range(3)])
    done = merge(*words)
    assert (done.exit_code, written()) == (1, ["sites"])
    assert message in done.stderr


def test_a_failed_write_leaves_the_old_result(folder, rng, monkeypatch):
    def full_disk(source, file, _):
        file.write(source.read(99))
        raise OSError(28, "No space left on device")

    fill(folder, [model(rng) for _ in range(3)])
    (folder.parent / "out.safetensors").write_text("old")
    monkeypatch.setattr(checkpoints.shutil, "copyfileobj", full_disk)
    done = merge("sites")
    assert (done.exit_code, "No space left" in done.stderr) == (1, True)
    assert written() == ["out.safetensors", "sites"]
    assert (folder.parent / "out.safetensors").read_text() == "old"


@pytest.mark.parametrize("kind", WRITERS)
def test_the_files_are_not_copied(kind, folder, rng):
    fill(folder, [{"w": np.full(2**22, place, "f4")} for place in range(9)], kind)
    tracemalloc.start()
    assert merge("sites").exit_code == 0
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2 * 2**24


def test_the_table_spells_out_what_a_terminal_would_obey(folder, rng):
    fill(folder, [model(rng) for _ in range(3)], "npz")
    (folder / "site0.npz").rename(folder / "[red]\x1b.npz")
    done = CliRunner().invoke(app, ["merge", "sites", "--byzantine", "1"])
    assert "[red]\\x1b.npz" in done.stdout
    assert "Nothing was written" in done.stdout


def test_mixed_precision_is_merged_without_a_wide_copy(folder, rng):
    def mixed():
        wide = rng.normal(size=2**16).astype(ml_dtypes.bfloat16)
        frozen = np.arange(5, dtype="f4")
        return {"w": np.tile(wide, 2**8), "frozen": frozen, "norm": rng.random(9), "no": frozen[:0]}

    models = [mixed() for _ in range(5)]
    models[0]["frozen"] += 1e-3
    fill(folder, models)
    tracemalloc.start()
    done = merge(
        "sites",
        "--counts",
        "1,2,3,4,5",
        "--base",
        str(shutil.copy(folder / "site1.safetensors", "base")),
    )
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2 * 2**25
    weights = [own["weight"] for own in json.loads(done.stdout)["files"].values()]
    merged = load_file("out.safetensors")
    for key in "w", "norm":
        expected = np.average([own[key][-999:].astype(float) for own in models], 0, weights)
        assert merged[key][-999:].astype(float) == pytest.approx(expected, rel=2**-8, abs=1e-6)
    assert [merged[key].dtype for key in models[0]] == [own.dtype for own in models[0].values()]
    assert merged["frozen"].tolist() == list(range(5))


@pytest.mark.parametrize("kind", ["safetensors", "npz"])
def test_a_result_replaces_an_earlier_one_but_never_a_clients_file(kind, folder, rng):
    fill(folder, [model(rng) for _ in range(5)], kind)
    sent = (folder / f"site0.{kind}").read_bytes()
    done = merge("sites", out=f"sites/site0.{kind}")
    assert (done.exit_code, (folder / f"site0.{kind}").read_bytes()) == (1, sent)
    for _ in range(2):
        assert len(verdicts(merge("sites", out=f"sites/out.{kind}"))) == 5


def test_bare_counts_follow_the_files_numbers(folder):
    fill(folder, [{"w": np.ones(3)}] * 11)
    files = json.loads(merge("sites", "--counts", "9," * 10 + "1,").stdout)["files"]
    assert min(files, key=lambda name: files[name]["weight"]) == "site10.safetensors"


def test_a_link_to_itself_is_rejected(folder, rng):
    fill(folder, [model(rng) for _ in range(5)])
    (folder / "loop.npz").symlink_to("loop.npz")
    assert verdicts(merge("sites"))["loop.npz"] == "rejected"
