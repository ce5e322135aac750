"""The standard benchmark: its fairness, its places, and what is frozen."""

import hashlib
import json
import struct
from dataclasses import replace
from math import log2
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import ttest_rel
from typer.testing import CliRunner

from fedrobust import lab
from fedrobust.cli import app
from fedrobust.lab.benchmarking.board import Board, Result, beats, placings
from fedrobust.lab.benchmarking.contestant import Contestant
from fedrobust.lab.benchmarking.protocol import SHIPPED, Protocol
from fedrobust.lab.benchmarking.running import _add
from fedrobust.lab.scenario import plan
from fedrobust.lab.sweeps import audited_rule
from fedrobust.lab.sweeps import search as searching
from fedrobust.lab.sweeps.outcomes import Record
from fedrobust.lab.sweeps.search import Search
from fedrobust.rules import MultiKrum

QUICK = Protocol.current(quick=True)
SAMPLE = Path(__file__).with_name("samples") / "board-1"


def board(**rules):
    def results(by_setting):
        return {
            setting: Result(rate=1, unattacked=[0.9] * 5, worst=worst, attacks=[])
            for setting, worst in by_setting.items()
        }

    settings = {setting: [0.9] * 5 for own in rules.values() for setting in own}
    rules = {name: results(own) for name, own in rules.items()}
    return Board(protocol="test-1", versions={}, undefended=results(settings), rules=rules)


def test_a_lead_counts_when_a_paired_t_test_says_so(rng):
    verdicts = []
    for _ in range(300):
        first, second = rng.normal([[0.1], [0]], 0.07, size=(2, 5)) + rng.normal(size=5)
        test = ttest_rel(first, second)
        verdicts.append(beats(first, second))
        assert verdicts[-1] == (test.pvalue < 0.05 and test.statistic > 0)
    assert 50 < sum(verdicts) < 250
    assert not beats([0.5] * 5, [0.5] * 5)


def test_a_tie_is_called_a_tie():
    seeds = np.array([0.5, 0.6, 0.7, 0.8, 0.9])
    noise = np.array([0.04, -0.02, 0.03, -0.03, 0.01])
    shipped = board(
        steady={"iid": list(seeds), "skewed": list(seeds)},
        behind={"iid": list(seeds - 0.1), "skewed": list(seeds - 0.1)},
    )
    found = placings(shipped, board(steady={"iid": list(seeds + noise)}))
    assert [(p.rule, p.setting, p.place, p.ties, p.is_shipped) for p in found] == [
        ("steady (yours)", "iid", 1, ("steady",), False),
        ("steady", "iid", 1, ("steady (yours)",), True),
        ("behind", "iid", 3, (), True),
    ]
    overall = placings(shipped)[0]
    assert (overall.setting, overall.accuracy) == ("overall", pytest.approx(0.7))
    assert overall.spread == pytest.approx(np.std(seeds, ddof=1))


def test_an_erratic_rule_does_not_tie_its_way_past_a_better_one():
    erratic = {"iid": [0.95, 0.2, 0.95, 0.95, 0.3]}
    found = placings(board(best={"iid": [0.9] * 5}, good={"iid": [0.8] * 5}, erratic=erratic))
    assert not beats([0.9] * 5, erratic["iid"])
    assert [(p.rule, p.place) for p in found] == [("best", 1), ("good", 2), ("erratic", 2)]


@pytest.mark.parametrize(("best", "chosen"), [(0.2, 0.2), (3.2, 3.2), (25.6, 25.6), (1e6, 102.4)])
def test_the_rate_is_the_best_under_attack_and_no_reported_seed_has_a_say(best, chosen):
    def accuracy(run):
        peak = 1.0 if run.attack.name == "none" else best
        harm = 0.2 * (run.attack.name == "strike")
        return 0.9 - harm - abs(log2(run.learning_rate / peak)) / 50

    contestant, choice, seen = searched(accuracy)
    assert (choice.rate, choice.attacks[0]["name"]) == (pytest.approx(chosen), "strike")
    assert len({attack["name"] for attack in choice.attacks}) == 3
    reported = {run.seed for run in contestant.replay(choice)}
    assert len(reported) == 5
    assert reported.isdisjoint(run.seed for run in seen)


def test_a_rate_is_given_up_when_it_opens_the_way_for_another_attack():
    def accuracy(run):
        doublings = log2(run.learning_rate / QUICK.common["learning_rate"])
        if run.attack.name == "rop" and doublings > 1.5:
            return 0.2
        harm = {"undo": 0.3, "ipm": 0.2, "rop": 0.1}.get(run.attack.name, 0)
        return 0.8 - harm + doublings / 50

    _, choice, _ = searched(accuracy)
    assert choice.rate == 2 * QUICK.common["learning_rate"]


def searched(accuracy):
    """Return the contestant, its choice, and the runs that it asked for."""
    [settings] = plan(QUICK.common | {"attack": "ipm"})
    contestant = Contestant(settings, QUICK.effort)
    work = contestant.searched()
    seen = []
    outcomes = None
    try:
        while True:
            runs = work.send(outcomes).runs
            seen += runs
            records = [Record(1, accuracy(run), 0, 0, 0, 0, None) for run in runs]
            outcomes = [
                lab.Outcome(key="a", settings={}, attackers=1, records=[r]) for r in records
            ]
    except StopIteration as end:
        return contestant, end.value, seen


def test_later_results_join_a_folders_board_unless_the_rule_has_changed(tmp_path):
    def add(rule, setting, fingerprint, protocol="digits-1"):
        result = Result(
            rate=1, unattacked=[0.9] * 5, worst=[0.5] * 5, attacks=[], fingerprint=fingerprint
        )
        results = {setting: result}
        new = Board(protocol=protocol, versions={}, undefended=results, rules={rule: results})
        _add(new, tmp_path / "board.json")
        return {(p.rule, p.setting) for p in lab.leaderboard(tmp_path) if not p.is_shipped}

    add("a", "iid", "first")
    assert add("a", "skewed", "first") == {("a", "iid"), ("a", "skewed"), ("a", "overall")}
    assert add("a", "skewed", "edited") == {("a", "skewed")}
    assert add("b", "iid", "first") == {("a", "skewed"), ("b", "iid")}
    assert add("c", "iid", "first", "fashion-mnist-1") == {("c", "iid")}
    assert Board.load(tmp_path / "board-digits-1.json").rules.keys() == {"a", "b"}


def test_different_objects_of_one_name_are_told_apart():
    rules = [MultiKrum(keep=2), MultiKrum(keep=3), MultiKrum(keep=2)]
    labelled = {run.rule.label: run.rule.value["rule"] for run in plan({"rule": rules})}
    assert labelled == {"MultiKrum": rules[0], "MultiKrum 2": rules[1]}


def test_version_1_is_frozen():
    """If this fails, figures may move: make a version 2 with its own board, and keep this one."""
    files = b"".join(path.read_text().encode() for path in sorted(SHIPPED.glob("*-1.toml")))
    assert (audited_rule._PROPOSALS_AT_ONCE, audited_rule._SHORT_RUN) == (4, 0.25)
    assert (searching._REDUCTION_FACTOR, len(searching._REFINEMENTS)) == (3, 8)
    search = Search(rounds=80, attackers=5, counts_vary=True)
    openings = json.dumps([search.propose() for _ in range(55)]).encode()
    assert [hashlib.sha256(part).hexdigest()[:12] for part in (files, openings)] == [
        "4da33aeeca03",
        "72eaec81a703",
    ]


@pytest.mark.parametrize("quick", [False, True])
def test_a_shipped_board_has_twelve_rules_in_every_setting(quick):
    found = lab.leaderboard(quick=quick)
    settings = ["overall", *Protocol.current(quick=quick).settings]
    rules = {placing.rule for placing in found}
    assert len(rules) >= 12
    assert sorted((p.rule, p.setting) for p in found) == sorted(
        (rule, setting) for rule in rules for setting in settings
    )


@pytest.mark.parametrize("setting", QUICK.settings)
def test_the_shipped_figures_are_what_the_lab_gives_today(cluster, setting, tmp_path):
    """Rounding differs between machines, and an attack can magnify it."""
    for rule in "filter", "trimmed_mean":
        result = Board.load(SHIPPED / "digits-1.json").rules[rule][setting]
        own = {"rule": rule, "attack": result.attacks, "learning_rate": result.rate}
        scenario = QUICK.common | QUICK.settings[setting] | own
        outcomes = lab.run(scenario | {"seed": QUICK.effort.fresh_seeds}, out=tmp_path)
        worst = [
            min(run.records[-1].accuracy for run in outcomes if run.settings["seed"] == seed)
            for seed in QUICK.effort.fresh_seeds
        ]
        assert np.median(np.abs(np.subtract(worst, result.worst))) < 0.02


def test_a_rule_in_a_file_gets_its_place_and_the_same_command_resumes(
    cluster, tmp_path, monkeypatch
):
    effort = replace(
        QUICK.effort, first_search=3, carried_over=1, later_search=2, rate_doublings=1, replayed=1
    )
    monkeypatch.setattr(Protocol, "current", lambda quick: replace(QUICK, effort=effort))
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text("def timid(rows, f, *, times=1.0):\n    return times * rows.mean(0)")
    rule = '{ name = "mine.py:timid", times = 0.01, label = "[red]mine" }'
    command = ["benchmark", rule, "--quick", "--setting", "fedavg"]
    shown = CliRunner().invoke(app, command)
    assert shown.exit_code == 0, shown.output
    assert shown.stdout.index("filter") < shown.stdout.index("[red]mine")
    [own] = [placing for placing in lab.leaderboard("board") if not placing.is_shipped]
    assert (own.rule, own.setting) == ("[red]mine", "fedavg")
    assert own.place >= 12

    frame = lab.results("board/fedavg").query("rule == '[red]mine'")
    assert own.accuracy == pytest.approx(frame.groupby("seed").accuracy.min().mean(), abs=1e-4)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("board/*/runs/*")}
    assert CliRunner().invoke(app, command).stdout == shown.stdout
    assert before == {path: path.stat().st_mtime_ns for path in tmp_path.glob("board/*/runs/*")}


@pytest.mark.parametrize(
    ("rule", "options", "message"),
    [
        ("filtre", {}, "unknown rule 'filtre'"),
        ("filter", {"settings": ["skewd"]}, "unknown setting 'skewd'"),
        ("bulyan", {}, "That is in the setting fedavg; to run the others, give --setting iid"),
        ({"name": "fedrobust.rules:Spectral", "solver": "qeu"}, {}, "qeu"),
        ("filter", {"data": "."}, "no data folder"),
        ("filter", {"quick": False, "data": "nowhere"}, "Fashion-MNIST is not in nowhere"),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(rule, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        lab.benchmark(rule, out=tmp_path / "out", **{"quick": True} | options)
    assert not (tmp_path / "out").exists()


def test_other_data_in_files_of_the_same_names_is_refused(rng, tmp_path):
    for part in "train", "t10k":
        pixels = rng.integers(256, size=(200, 28, 28), dtype=np.uint8).tobytes()
        labels = bytes(range(10)) * 20
        images = struct.pack(">4i", 2051, 200, 28, 28) + pixels
        (tmp_path / f"{part}-images-idx3-ubyte").write_bytes(images)
        (tmp_path / f"{part}-labels-idx1-ubyte").write_bytes(struct.pack(">2i", 2049, 200) + labels)
    with pytest.raises(ValueError, match="not the data of fashion-mnist-1"):
        lab.benchmark("filter", out=tmp_path / "out", data=tmp_path)


def test_a_stored_board_still_opens():
    own = [placing for placing in lab.leaderboard(SAMPLE) if not placing.is_shipped]
    stored = json.loads((SAMPLE / "board.json").read_text())["rules"]
    assert {p.setting: p.accuracy for p in own if p.setting != "overall"} == pytest.approx(
        {setting: np.mean(result["worst"]) for setting, result in stored[own[0].rule].items()}
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "newer format 2"),
        ({"protocol": "digits-9"}, "no board for the protocol digits-9"),
        ({"protocol": "../digits-1"}, "damaged"),
        ({"undefended": {}}, "damaged"),
    ],
)
def test_a_board_that_cannot_be_placed_says_why(change, message, tmp_path):
    content = json.loads((SAMPLE / "board.json").read_text())
    (tmp_path / "board.json").write_text(json.dumps(content | change))
    with pytest.raises(ValueError, match=message):
        lab.leaderboard(tmp_path)


def test_another_programs_file_is_not_written_over(tmp_path):
    (tmp_path / "board.json").write_text("[]")
    with pytest.raises(ValueError, match="not a benchmark's"):
        lab.benchmark("filter", out=tmp_path, quick=True)
    assert (tmp_path / "board.json").read_text() == "[]"
