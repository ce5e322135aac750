import json
import re
import shutil
import tracemalloc
from html.parser import HTMLParser
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from examples import ROOT
from typer.testing import CliRunner

import fedrobust as fr
from fedrobust import lab
from fedrobust.cli import app
from simulations.benchmarks import alarm

ALARM = "More clients look hostile than the budget allows"
SAMPLE = Path(__file__).with_name("samples") / "log-1.jsonl"


def subjects(result):
    return [warning.partition(":")[0] for warning in result.warnings]


def test_each_fault_has_its_warning(rng):
    rows = rng.standard_normal((8, 50))
    assert fr.aggregate(rows, byzantine=1).warnings == []
    [capped] = fr.aggregate(rows, byzantine=1, counts=[5200, *[685] * 7]).warnings
    assert "client 0 claimed 52%" in capped
    assert subjects(fr.aggregate(rows[:2], byzantine=0.2)) == ["The fraction came to 0 attackers"]
    rows[:4] = np.nan
    assert subjects(fr.aggregate(rows, byzantine=3)) == ["The budget shrank"]


@pytest.mark.parametrize("dimension", [1, 3, 500])
@pytest.mark.parametrize(("clients", "budget"), [(10, 1), (25, 5), (100, 10)])
def test_the_alarm_tells_honest_rounds_from_twice_the_budget(clients, budget, dimension, rng):
    alarms = np.zeros(2)
    for _ in range(40):
        rows = rng.standard_normal((clients, dimension))
        for kind, attackers in enumerate((0, 2 * budget)):
            rows[:attackers] = 100
            alarms[kind] += ALARM in subjects(fr.aggregate(rows, byzantine=budget))
    assert alarms.tolist() == [0, 40]


def test_a_client_that_is_shut_out_is_named(rng, tmp_path):
    aggregator, said = fr.Aggregator(np.zeros(50), byzantine=1), []
    for _ in range(22):
        rows = rng.standard_normal((9, 50))
        rows[0] += 1000
        for client, row in zip("abcdefghi", rows, strict=True):
            aggregator.submit(client, row)
        aggregator.save(tmp_path / "state")
        aggregator = fr.Aggregator.load(tmp_path / "state")
        said.append(subjects(aggregator.close_round()))
    gross = "Client 'a' sent a grossly faulty update"
    assert said == [[gross]] * 19 + [["Client 'a' is shut out", gross]] * 3


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data.strip())


def test_a_log_becomes_a_page_in_which_ids_stay_text(tmp_path):
    hostile, log = "<script>alert(1)</script>{{ 7*7 }}", tmp_path / "job.jsonl"
    aggregator = fr.Aggregator(np.zeros(2), byzantine=1)
    for _ in range(3):
        for client in (1, "1", "\udc80", hostile):
            aggregator.submit(client, [0.123456, 1.0] if client != hostile else [np.nan, 0.0])
        aggregator.close_round().append_to(log)
    assert "123456" not in log.read_text()
    assert CliRunner().invoke(app, ["report", str(log)]).exit_code == 0
    page = Page(tmp_path / "job.html")
    assert "script" not in page.tags
    assert (page.texts.count(hostile), page.texts.count("1.33")) == (2, 3)
    assert "the update holds NaN or infinity (not finite)" in page.texts


def test_the_stored_log_opens_and_a_torn_line_costs_only_itself(tmp_path):
    log = Path(shutil.copy(SAMPLE, tmp_path))
    assert "Rounds logged: 3." in lab.report(log).read_text(encoding="utf-8")
    log.write_bytes(log.read_bytes()[:-20])
    fr.aggregate(np.eye(3), byzantine=1).append_to(log)
    page = lab.report(log).read_text(encoding="utf-8")
    assert "Rounds logged: 3." in page
    assert "left out: 1. The first is line 3." in page


def test_other_files_are_neither_extended_nor_shown(tmp_path):
    (path := tmp_path / "notes.jsonl").write_text('{"mine": 1}\n')
    with pytest.raises(ValueError, match="not a fedrobust log"):
        fr.aggregate(np.eye(3), byzantine=1).append_to(path)
    with pytest.raises(ValueError, match="holds no round"):
        lab.report(path)
    path.write_text(json.dumps({"format": "fedrobust log", "version": 2}))
    with pytest.raises(ValueError, match="upgrade fedrobust"):
        lab.report(path)


def test_the_page_shows_verdicts_refusals_codes_and_the_budget(tmp_path):
    log = Path(shutil.copy(SAMPLE.with_name("log-1-verdicts.jsonl"), tmp_path))
    texts = [text for text in Page(lab.report(log)).texts if text]

    def after(text, cells):
        start = texts.index(text) + 1
        return texts[start : start + cells]

    assert after("trusted_absent", 4)[1:] == ["2", "0", "1"]
    assert after("d", 3) == ["0.00", "0.00", "2"]
    assert after("slow", 2) == ["late: the update is for a round before 1", "2"]
    assert "duplicate: this client has already submitted" in texts
    assert after("attackers allowed for", 7)[3:] == ["1", "2", "0", "1"]


def test_a_log_of_ever_new_ids_takes_little_memory(tmp_path):
    line = json.loads(SAMPLE.read_text().splitlines()[0]) | {"weights": [0.01] * 100}
    with (tmp_path / "job.jsonl").open("w") as file:
        for round in range(300):
            clients = [f"{round}/{number}" for number in range(100)]
            rejected = [[client, "it is late"] for client in clients[:50]]
            print(json.dumps(line | {"clients": clients, "rejected": rejected}), file=file)
    report = lab.report
    tracemalloc.start()
    try:
        page = report(tmp_path / "job.jsonl").read_text(encoding="utf-8")
        assert tracemalloc.get_traced_memory()[1] < 8e6
    finally:
        tracemalloc.stop()
    assert "Clients seen: 30000." in page


@pytest.mark.parametrize("rule", ["filter", "que", "mean"])
@pytest.mark.parametrize("source", ["digits, Dirichlet 0.3", "Gaussian, d = 500"])
def test_the_alarm_notices_a_group_that_the_weights_leave(rule, source, rng):
    alarms = np.zeros(2)
    for updates in islice(alarm.SOURCES[source](30, rng), 25):
        alarms[0] += ALARM in subjects(fr.aggregate(updates, byzantine=3, rule=rule))
        alarm.together(updates, 3, rng)
        alarms[1] += ALARM in subjects(fr.aggregate(updates, byzantine=3, rule=rule))
    assert alarms.tolist() == [0, 25]


def test_a_wide_scalar_sets_off_no_alarm(rng):
    for _ in range(50):
        updates = [{"w": rng.normal(size=200), "var": 1e4 * rng.normal(size=1)} for _ in range(15)]
        assert fr.aggregate(updates, byzantine=1).warnings == []


def test_the_manual_lists_every_code():
    source = "".join(path.read_text() for path in (ROOT / "fedrobust").rglob("*.py"))
    codes = set(re.findall(r'CodedWarning\(\s*"(\w+)"', source))
    page = (ROOT / "docs" / "operators.md").read_text(encoding="utf-8")
    assert len(codes) > 15
    assert {code for code in codes if f"`{code}`" not in page} == set()
