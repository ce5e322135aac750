from pathlib import Path

import pytest
from typer.testing import CliRunner

import fedrobust as fr
from fedrobust import lab
from fedrobust.cli import app
from fedrobust.lab.scenario import plan
from fedrobust.lab.sweeps.backdoor_search import BackdoorSearch
from fedrobust.lab.sweeps.search import Search

SMALL = {"clients": 8, "byzantine": 2, "rounds": 5, "learning_rate": 2.0}


def test_the_search_finds_a_harmful_region_that_no_opening_lies_in():
    def merit(attack):
        return (attack["name"] != "strike") + abs(attack.get("distance", 1) - 2.5) / 10

    search = Search(rounds=10, attackers=4, counts_vary=True)
    for _ in range(70):
        attack = search.propose()
        search.tell(attack, merit(attack))
    first, second = search.worst(2)
    assert (first["name"], first["distance"]) == ("strike", pytest.approx(2.5, abs=0.3))
    assert second["name"] != "strike"


def test_an_audit_ranks_resumes_and_replays(cluster, tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text("def undo(scene):\n    return -9 * scene.mean")
    lines = [f"{key} = {value}" for key, value in SMALL.items()]
    lines += ["rule = ['mean', 'filter']", "attack = 'mine.py:undo'", "seed = 4"]
    (tmp_path / "s.toml").write_text("\n".join(lines))
    monkeypatch.chdir(tmp_path)
    shown = CliRunner().invoke(
        app, ["audit", "s.toml", "--budget", "6", "--seeds", "2", "--no-prune"]
    )
    assert shown.exit_code == 0
    assert shown.stdout.index("filter") < shown.stdout.index("mean")
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("s-audit/runs/*")}

    found = lab.audit("s.toml", out="s-audit", budget=40, seeds=2, prune=False)
    assert before == {path: path.stat().st_mtime_ns for path in before}
    runs = [lab.Outcome.model_validate_json(p.read_text()) for p in tmp_path.glob("s-audit/runs/*")]
    for rule in ("mean", "filter"):
        own = [run for run in runs if (run.settings["rule"], run.settings["seed"]) == (rule, 4)]
        assert 38 <= len(own) <= 40  # A proposal may repeat an earlier one.
        least = min(run.records[-1].accuracy for run in own)
        worst = {run.settings["attack"] for run in own if run.records[-1].accuracy == least}
        replays = [run for run in found.outcomes if run.settings["attack"] in worst]
        assert len({(run.settings["rule"], run.settings["seed"]) for run in replays}) == 4
    assert {run.settings["seed"] for run in found.outcomes} == {5, 6}
    assert {"none", "mine.py:undo"} <= {run.settings["attack"] for run in found.outcomes}
    assert lab.run(*found.scenarios, out="again") == found.outcomes


def test_each_condition_has_its_own_search(cluster, tmp_path):
    scenario = SMALL | {"byzantine": [1, 3], "task": "mean", "data": "gaussian", "momentum": 0.5}
    found = lab.audit(scenario, out=tmp_path, budget=2, seeds=1)
    assert [path.name for path in found.scenarios] == ["attacks-1.toml", "attacks-2.toml"]
    assert [run.attackers for run in found.outcomes] == [1] * 3 + [3] * 3


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        ({"byzantine": 0}, {}, "needs attackers"),
        ({"seed": [0, 1]}, {"budget": 1}, "at least 2"),
        ({}, {"budget": 10**9}, "at most 10,000"),
    ],
)
def test_an_audit_that_cannot_be_made_is_refused(scenario, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        lab.audit(SMALL | scenario, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_an_audit_takes_objects(cluster, tmp_path):
    scenario = SMALL | {"rule": fr.rules.Spectral("que"), "attack": lambda scene: scene.mean}
    found = lab.audit(scenario, out=tmp_path, runs=2, seeds=1)
    assert [outcome.failure for outcome in found.outcomes] == [None] * 4
    assert found.scenarios == []


def test_a_stored_audits_scenario_still_opens():
    runs = plan(Path(__file__).with_name("samples") / "scenario-1-audit.toml")
    assert (len(runs), runs[-1].round_budget, runs[-1].attack.value.orthogonal) == (108, 4, True)


def test_a_backdoor_audit_keeps_the_trigger_and_finds_what_the_rule_lets_in(cluster, tmp_path):
    blunt = {"name": "backdoor", "trigger": "patch", "target": 2, "strength": 50}
    scenario = {"clients": 12, "byzantine": 3, "rounds": 40, "learning_rate": 1.0, "attack": blunt}
    scenario |= {"task": "mlp", "partition": {"name": "dirichlet", "alpha": 0.3}}
    found = lab.audit(scenario, out=tmp_path, runs=10, seeds=1, goal="backdoor").outcomes
    _, named, *searched = (outcome.records[-1].backdoor for outcome in found)
    assert named < 0.2 < 0.6 < max(searched)
    assert all('trigger="patch", target=2' in o.settings["attack"] for o in found[1:])


def test_a_backdoor_audit_with_no_trigger_named_finds_the_one_that_works():
    search = BackdoorSearch(
        {"name": "backdoor", "target": 2},
        lambda attack: attack["name"] != "learned",
        rounds=40,
        attackers=3,
        counts_vary=False,
    )
    tried = []
    for _ in range(40):
        attack = search.propose()
        tried.append(attack.get("trigger"))
        search.tell(attack, -0.9 if tried[-1] == "warp" else -0.1)
    assert {"name": "overlay", "label": 2} in tried
    assert {None, "patch", "blur", "stripes"} <= {own for own in tried if not isinstance(own, dict)}
    assert set(tried[10:25]) == {"warp"}  # The openings. Later tries go back to others at times.
    first, second = search.worst(2)
    assert first["trigger"] == "warp" != second.get("trigger")
