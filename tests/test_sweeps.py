import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import ray

from fedrobust import lab
from fedrobust.cli.console import output
from fedrobust.cli.experiments import print_leaderboard
from fedrobust.distributed import ray_session

SMALL = {"clients": 10, "byzantine": 2, "rounds": 4, "evaluate_every": 2}
SAMPLE = Path(__file__).with_name("samples") / "sweep-1"


def test_tasks_and_any_number_of_actors_give_the_same_outcomes(cluster, tmp_path):
    scenario = SMALL | {
        "clients": 20,
        "buckets": 7,
        "seed": [0, 1],
        "stragglers": 0.2,
        "mode": ["synchronous", {"name": "buffered", "size": 12}],
        "attack": ["nan", "label_flip", {"name": "alie", "search": True, "noise": 1}],
    }
    tasks, one, two = (lab.run(scenario, out=tmp_path / str(n), actors=n) for n in (0, 1, 2))
    assert tasks == one == two
    assert len({outcome.records[-1].error for outcome in tasks}) == 12


def test_a_thousand_clients_five_times_leave_no_actor(cluster, tmp_path):
    scenario = {"clients": 1000, "byzantine": 10, "buckets": 30, "rounds": 1, "attack": "nan"}
    for seed in range(5):
        [outcome] = lab.run(scenario | {"seed": seed}, out=tmp_path, actors=2)
        assert (outcome.records[0].rejected, sum(outcome.weights[0])) == (
            10,
            pytest.approx(1, abs=0.01),
        )
    for _ in range(100):
        states = {actor["State"] for actor in ray._private.state.actors().values()}
        time.sleep(0.1 * (states != {"DEAD"}))
    assert states == {"DEAD"}


def test_failing_runs_stop_no_other_and_only_new_settings_run_again(cluster, tmp_path):
    def raises(scene):
        raise RuntimeError("<b>mine</b>")

    def dies(scene):
        os.kill(os.getpid(), signal.SIGKILL)

    outcomes = lab.run(SMALL | {"attack": [raises, dies, "ipm"]}, out=tmp_path)
    assert [bool(outcome.failure) for outcome in outcomes] == [True, True, False]
    assert "&lt;b&gt;mine" in lab.report(tmp_path).read_text()
    kept = tmp_path / "runs" / f"{outcomes[2].key}.json"
    written = kept.stat().st_mtime_ns
    same, changed = lab.run(SMALL | {"attack": "ipm", "momentum": [0.9, 0.5]}, out=tmp_path)
    assert (same, kept.stat().st_mtime_ns) == (outcomes[2], written)
    assert changed.records != same.records


def test_a_users_own_task_rule_and_partition_with_awkward_names(cluster, tmp_path):
    class Pull:
        def initial(self, training, rng):
            return np.zeros(3)

        def gradient(self, model, batch):
            return model - 1

        def score(self, model, samples):
            return lab.Score(None, float(abs(model - 1).max()))

    def solver(cloud, eps, bound, rng):
        return cloud.prior

    solver.__name__ = "=cmd|<script>$\\bad{$"
    scenario = SMALL | {"task": Pull(), "rule": solver, "momentum": 0, "learning_rate": 0.5}
    scenario["partition"] = lambda labels, clients, rng: [np.arange(5)] * clients
    [outcome] = lab.run(scenario, out=tmp_path)
    assert outcome.records[-1].loss == pytest.approx(0.5**4)
    assert "<script>" not in lab.report(tmp_path).read_text()
    with (tmp_path / "results.csv").open(newline="") as file:
        assert next(csv.DictReader(file))["rule"] == f"'{solver.__name__}"


def test_a_running_ray_is_left_running_and_its_workers_have_the_real_home(cluster):
    with ray_session():
        pass
    assert ray.is_initialized()
    assert ray.get(ray.remote(lambda: os.environ["HOME"]).remote()) == str(Path.home())


def test_a_killed_sweep_resumes(cluster, tmp_path):
    (tmp_path / "s.toml").write_text(f"clients = 10\nrounds = 100\nseed = {[*range(12)]}")
    command = [Path(sys.executable).with_name("fedrobust"), "run", "s.toml", "--out", "out"]
    address = ray.get_runtime_context().gcs_address
    with subprocess.Popen([*command, "--address", address], cwd=tmp_path) as process:
        while not (early := list(tmp_path.glob("out/runs/*.json"))) and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert 0 < len(list(tmp_path.glob("out/runs/*.json"))) < 12
    written = early[0].stat().st_mtime_ns
    assert (
        len({o.records[-1].loss for o in lab.run(tmp_path / "s.toml", out=tmp_path / "out")}) == 12
    )
    assert early[0].stat().st_mtime_ns == written


def test_the_stored_sweep_makes_a_self_contained_and_true_report(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "sweep")
    sources, parser = [], HTMLParser()
    parser.handle_starttag = lambda _, pairs: sources.extend(
        v for k, v in pairs if k in ("src", "href")
    )
    parser.feed(lab.report(folder).read_text())
    assert [source[:22] for source in sources] == [
        "data:image/png;base64,"
    ] * 2  # One cell: no heat map.

    runs = [json.loads(path.read_text()) for path in SAMPLE.glob("runs/*.json")]
    with (folder / "leaderboard.csv").open(newline="") as file:
        board = list(csv.DictReader(file))
    assert [row["rule"] for row in board] == ["filter", "mean"]
    for row in board:
        own = [run for run in runs if run["settings"]["rule"] == row["rule"]]
        worst = [
            min(r["records"][-1][1] for r in own if r["settings"]["seed"] == s) for s in (0, 1)
        ]
        assert float(row["worst_case"]) == pytest.approx(np.mean(worst))
        assert float(row["spread"]) == pytest.approx(np.std(worst, ddof=1))


@pytest.mark.parametrize(("content", "message"), [('{"format": 2}', "upgrade"), ("{", "damaged")])
def test_a_folder_that_cannot_be_read_is_left_alone(content, message, tmp_path):
    (tmp_path / "sweep.json").write_text(content)
    for action in (lambda: lab.report(tmp_path), lambda: lab.run(SMALL, out=tmp_path)):
        with pytest.raises(ValueError, match=message):
            action()
    assert (tmp_path / "sweep.json").read_text() == content


def test_a_task_keeps_to_its_share_of_the_cores(cluster):
    def allowed():
        from fedrobust.geometry.threads import serial_blas

        with serial_blas() as threads:
            return threads

    # Ray reuses the worker, whose BLAS was loaded when it had both cores.
    shares = [ray.get(ray.remote(num_cpus=cpus)(allowed).remote()) for cpus in (2, 1, 0.5)]
    assert shares[1:] == [1, 1]


def test_a_report_draws_no_weights_for_a_rule_that_gives_none(cluster, tmp_path):
    from fedrobust.lab.reporting import figures, standings

    def midrange(rows, f):
        return (rows.min(axis=0) + rows.max(axis=0)) / 2

    scenario = {"clients": 7, "byzantine": 2, "rounds": 3, "attack": "ipm"}
    outcomes = lab.run(scenario | {"rule": ["mean", midrange]}, out=tmp_path)
    ranked = standings.standings(outcomes, [outcome.settings for outcome in outcomes])
    panels = figures.weight_maps(ranked).axes[:2]
    drawn = {panel.get_title().split()[0]: len(panel.images) for panel in panels}
    assert drawn == {"mean": 1, "midrange": 0}


def test_a_report_shows_no_lone_cell_and_no_calm_run_for_the_weights(cluster, tmp_path):
    from fedrobust.lab.reporting import figures, standings

    scenario = {"clients": 7, "byzantine": [0, 2], "rounds": 3, "attack": ["none", "nan"]}
    outcomes = lab.run(scenario, out=tmp_path / "wide")
    ranked = standings.standings(outcomes, [outcome.settings for outcome in outcomes])
    title = figures.weight_maps(ranked).axes[0].get_title()
    assert "under nan" in title
    assert "byzantine=2" in title.replace(" ", "")
    lab.run(scenario | {"byzantine": 2}, out=tmp_path / "narrow")
    pages = [lab.report(tmp_path / name).read_text(encoding="utf-8") for name in ("wide", "narrow")]
    assert ["Heat maps" in page for page in pages] == [True, False]


def test_a_backdoor_sweep_has_its_control_its_model_and_tables_for_a_paper(cluster, tmp_path):
    def hostile(rows, f):
        return np.median(rows, axis=0)

    hostile.__name__ = "a_b & 5% \\input{x} | <b>\x1b[31m"
    attack = {"name": "backdoor", "trigger": "patch", "stop": 15}
    scenario = {"clients": 12, "byzantine": 2, "rounds": 20, "learning_rate": 2.0, "seed": [0, 1]}
    scenario |= {"rule": ["mean", hostile], "attack": attack, "save_model": True}
    outcomes = lab.run(scenario, out=tmp_path, cores=1)
    asleep = lab.run(scenario | {"attack": attack | {"wake": 30, "stop": 31}}, out=tmp_path / "2")
    for outcome, control in zip(outcomes, asleep, strict=True):
        assert outcome.unattacked == pytest.approx(control.records[-1].backdoor, abs=0.05)
    assert np.load(tmp_path / "models" / f"{outcomes[0].key}.npz")["model"].shape == (650,)

    page = lab.report(tmp_path).read_text()
    leaders = list(csv.DictReader((tmp_path / "leaderboard.csv").open(encoding="utf-8")))
    assert (leaders[-1]["rule"], float(leaders[-1]["backdoor"]) > 0.9) == ("mean", True)
    accuracies = [o.records[-1].accuracy for o in outcomes if o.settings["rule"] == "mean"]
    cell = f"{100 * np.mean(accuracies):.1f} ± {100 * np.std(accuracies, ddof=1):.1f}"
    markdown, latex = ((tmp_path / f"tables.{kind}").read_text() for kind in ("md", "tex"))
    assert f"| mean | {cell} |" in markdown
    assert cell in page
    assert r"a\_b \& 5\% \textbackslash{}input\{x\} \textbar{} \textless{}b" in latex
    assert "\x1b" not in markdown + latex
    assert "<b>" not in markdown
    measures = {
        row["measure"] for row in csv.DictReader((tmp_path / "tables.csv").open(encoding="utf-8"))
    }
    assert measures >= {"accuracy", "backdoor", "unattacked", "lifespan", "recall", "auc"}
    assert (tmp_path / "backdoor-curves.pdf").read_bytes().startswith(b"%PDF")
    assert "mean of seeds 0, 1" in (tmp_path / "curves.svg").read_text()

    with output.capture() as shown:
        print_leaderboard(outcomes, tmp_path)
    assert "\x1b[31m" not in shown.get()
    assert "backdoor" in shown.get()


def test_a_rerun_by_another_release_says_so_and_keeps_the_old_results(
    cluster, tmp_path, monkeypatch
):
    scenario = {"clients": 5, "byzantine": 1, "rounds": 2}
    [old] = lab.run(scenario, out=tmp_path)
    lab.run(scenario | {"seed": [0, 1]}, out=tmp_path)
    assert not (tmp_path / "earlier-1").exists()
    results = (tmp_path / "results.csv").read_text()
    monkeypatch.setattr("fedrobust.lab.scenario.settings._code", lambda: "another release")
    lab.run(scenario, out=tmp_path)
    assert "earlier-1/" in lab.report(tmp_path).read_text()
    assert (tmp_path / "earlier-1" / "results.csv").read_text() == results
    assert lab.report(tmp_path / "earlier-1").exists()
    assert (tmp_path / "earlier-1" / "runs" / f"{old.key}.json").exists()
