from pathlib import Path

import pytest
from typer.testing import CliRunner

from fedrobust.cli import app
from fedrobust.lab import ScenarioError
from fedrobust.lab.attacks import ATTACKS
from fedrobust.lab.scenario import plan
from fedrobust.lab.training.simulation import InProcess, simulate
from fedrobust.rules.registry import RULES

ROOT = Path(__file__).parents[1]
SAMPLE = ROOT / "tests" / "samples" / "scenario-1.toml"


def outcome(**scenario):
    [settings] = plan(
        {"clients": 12, "byzantine": 2, "rounds": 20, "learning_rate": 2.0} | scenario
    )
    [found] = simulate([("run", settings)], InProcess())
    assert found.failure is None
    return found


def test_lists_at_any_depth_multiply():
    runs = plan(
        {
            "seed": [0, 1, 1],
            "attack": ["none", {"name": "ipm", "strength": [1, 2], "noise": [0, 1]}],
        }
    )
    assert len(runs) == 10
    assert runs[-1].attack.label == "ipm(strength=2, noise=1)"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_stored_sample_opens_however_windows_saved_it(encoding, tmp_path):
    text = "# Zoë's\n" + SAMPLE.read_text()
    (tmp_path / "s.toml").write_text(text, encoding=encoding, newline="\r\n")
    runs = plan(tmp_path / "s.toml")
    assert [run.key for run in runs] == [run.key for run in plan(SAMPLE)]
    assert (len(runs), runs[-1].mode.value.size, runs[-1].attack.value.search) == (8, 20, True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("clinets = 5", "line 2: clinets: unknown key 'clinets'. Did you mean 'clients'"),
        (
            'attack = [\n"none",\n{name="ipm", strenght=1}]',
            "line 4: attack.strenght: .*mean 'strength'",
        ),
        (
            '[attack]\nname = "alie"\nnoise = -1',
            "line 4: attack.noise: .*greater than or equal to 0",
        ),
        ('rule = "nnm+medain"', "line 2: rule: .*Did you mean 'median'"),
        ('rule = {name = "krum", radius = 1}', "unknown option 'radius'"),
        ('data = "digitz"', "Did you mean 'digits'"),
        ('attack = "absent.py:attack"', "cannot import"),
        ('rounds = "10"', "line 2: rounds: .*integer, got '10'"),
        ("learning_rate = nan", "finite"),
        ('attack = "os:sep"', "expected a function"),
        ('data = "gaussian"', "has no classes"),
        ('attack = {name = "backdoor", target = 10}', "class below 10"),
        ("buckets = 3", "line 2: buckets: .*too few"),
        ("", "no settings"),
        ("seed = []", "nothing to run"),
        ("byzantine = 13", "no honest majority"),
        ("clients = 5000", "cannot share"),
        ('mode = {name = "buffered", size = 4}', "size=4 is too small"),
        ("format = 2", "upgrade"),
        ('data = "C:\\Users\\me"', "single quotes"),
        (
            "".join(f"{k} = {[*range(1, 1001)]}\n" for k in ("seed", "rounds", "clients")),
            "1,000,000,000 runs",
        ),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_placed_before_anything_starts(line, message, tmp_path):
    (tmp_path / "s.toml").write_text(f"# clinets = 1\n{line}")
    with pytest.raises(ScenarioError, match=message):
        plan(tmp_path / "s.toml")
    result = CliRunner().invoke(
        app, ["run", str(tmp_path / "s.toml"), "--out", str(tmp_path / "out")]
    )
    assert (result.exit_code, (tmp_path / "out").exists()) == (1, False)


def test_a_key_changes_with_the_plug_ins_code_and_the_data(tmp_path):
    (tmp_path / "s.toml").write_text("attack = 'mine:go'\ndata = 'sub\\d.csv'\nclients = 3")
    (tmp_path / "sub").mkdir()
    keys = []
    for factor, cell in ((1, 5), (1, 5), (2, 5), (2, 6)):
        (tmp_path / "mine.py").write_text(f"def go(scene):\n    return {factor} * scene.mean")
        (tmp_path / "sub" / "d.csv").write_text(f"a,label\n{cell},0\n2,1\n9,0\n4,1\n3,1\n")
        keys.append(plan(tmp_path / "s.toml")[0].key)
    assert (keys[0] == keys[1], len(set(keys))) == (True, 3)


@pytest.mark.parametrize("attack", ATTACKS)
def test_the_filter_learns_under_every_attack(attack):
    assert outcome(attack=attack).records[-1].accuracy > 0.85


def test_probing_leaves_the_defence_as_it_was():
    def nosy(scene):
        scene.probe(1e3 * scene.honest[:2])
        return -scene.mean

    assert outcome(attack=nosy).weights == outcome(attack="sign_flip").weights


def test_a_backdoors_success_is_measured():
    attack = {"name": "backdoor", "strength": 5}
    rates = [outcome(attack=attack, rule=rule).records[-1].backdoor for rule in ("mean", "filter")]
    assert rates[0] > 0.9 > 0.5 > rates[1]


def test_a_diverging_run_still_has_a_result():
    found = outcome(task="mlp", rule="mean", attack={"name": "ipm", "strength": 1e30})
    assert found.records[-1].accuracy < 0.2


@pytest.mark.parametrize("name", ["first_sweep", "unreliable", "heavy_tails"])
def test_the_shipped_scenarios_run(name):
    runs = plan(ROOT / "simulations" / "examples" / f"{name}.toml")
    chosen = [runs[0], runs[len(runs) // 2], runs[-2], runs[-1]]
    for found in simulate([(run.key, run) for run in chosen], InProcess()):
        assert found.failure is None
        if found.settings["rule"] != "mean":
            last = found.records[-1]
            assert last.loss < 1.5 if last.accuracy is None else last.accuracy > 0.6


def test_list_shows_every_name():
    shown = CliRunner().invoke(app, ["list"]).output.split()
    assert set(shown) >= {*RULES, *ATTACKS, "mlp", "torch", "dirichlet"}


@pytest.mark.parametrize("part", ["a", '"a,="', "'a' ", r'"\""'])
def test_a_key_of_many_dotted_parts_is_refused(tmp_path, part):
    (path := tmp_path / "long.toml").write_text(".".join([part] * 100_000) + " = 1")
    with pytest.raises(ValueError, match="more than 16 dotted parts"):
        plan(path)
    path.write_text(f"rounds = 3  # {'.' * 99}\nlearning_rate = [{'0.1, ' * 99}]")
    assert plan(path)[0].rounds == 3
