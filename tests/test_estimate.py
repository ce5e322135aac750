import json
import sys
from fractions import Fraction
from pathlib import Path
from unittest.mock import ANY

import numpy as np
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from fedrobust.cli import app

SAMPLE = Path(__file__).with_name("samples") / "estimate-1.json"
SAMPLE_INPUT = "id,x,y\n1,1,2\n2,3,2\n3,,4\n4,2,5\n5,902,-897\n"
PLANTED = [17, 400, 401, 950]


def run(*arguments):
    return CliRunner().invoke(app, ["estimate", *map(str, arguments)], catch_exceptions=False)


def report(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout, parse_constant=pytest.fail)


@pytest.fixture
def write(tmp_path):
    def write(text, name="data.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def samples(rng):
    samples = rng.normal([5, -3, 0], 1, (1000, 3))
    samples[PLANTED] += [[1000], [2000], [3000], [4000]]
    return samples


@pytest.mark.parametrize("options", [[], ["--solver", "que"], ["--delta", 0.01, "--eps", 0.01]])
def test_planted_rows_are_named_by_line_and_do_not_move_the_estimate(tmp_path, samples, options):
    np.savetxt(tmp_path / "data.csv", samples, delimiter=",", header="Trial 7\na,b,c")
    found = report(tmp_path / "data.csv", "--seed", 0, *options)
    assert_allclose(found["value"], [5, -3, 0], atol=0.2)
    assert_allclose(found["plain_mean"], samples.mean(axis=0))
    assert found["columns"] == ["a", "b", "c"]
    assert [row["line"] for row in found["suspicious"][:4]] == [953, 404, 403, 20]


def test_a_seed_gives_one_answer_in_every_format(tmp_path, samples):
    np.save(tmp_path / "data.npy", samples)
    np.savez(tmp_path / "data.npz", samples)
    np.savetxt(tmp_path / "data.tsv", samples, delimiter="\t")
    first, *others = (report(path, "--delta", 0.1, "--seed", 3) for path in tmp_path.iterdir())
    for other in others:
        assert (other["value"], other["suspicious"]) == (first["value"], first["suspicious"])


def test_json_keeps_format_1(write):
    found = report(write(SAMPLE_INPUT), "--eps", 0.4, "--seed", 0, "--no-standardize")

    def rounded(text):
        return json.loads(text, parse_float=lambda number: round(float(number), 6))

    assert found.pop("weights") == pytest.approx([1 / 3, 1 / 3, 0, 1 / 3, 0])
    assert found.pop("standardized") is False
    assert [row.pop("score") for row in found["suspicious"]][1] == 2
    assert rounded(json.dumps(found)) == rounded(SAMPLE.read_text())
    assert found["plain_mean"] == [227, -222]
    assert found["rejected"] == [{"line": 4, "reason": "x is missing or NaN"}]


def test_the_page_shows_both_means_the_notes_and_the_suspects(write):
    page = run(write(SAMPLE_INPUT), "--eps", 0.4).stdout
    rows = [line.split() for line in page.splitlines()]
    assert ["x", "2", "227"] in rows
    assert rows[rows.index(["line", "weight", "distance"]) + 1][0] == "6"
    assert "out of both means: line 4." in page
    assert "Set aside column 'id'" in page


def test_the_largest_floats_overflow_nothing(write):
    top = sys.float_info.max
    column = [top] * 8 + [1e308, -top]
    found = report(write("".join(f"{top},{value}\n" for value in column)), "--eps", 0.2)
    assert_allclose(found["plain_mean"], [top, float(sum(map(Fraction, column)) / 10)])
    assert found["suspicious"][0] == {"line": 10, "weight": 0, "distance": None, "score": ANY}


def test_users_text_is_not_obeyed(write):
    path = write("[red]a[/red],\x1b[2Jb:smile:\n1.5,2\n3,4\n", "[bold]\x1b]0;x.csv")
    page = run(path).stdout
    assert "[red]a[/red]" in page
    assert r"\x1b[2Jb:smile:" in page
    assert r"[bold]\x1b]0;x.csv" in page
    assert "\x1b" not in page + run(path, "--json").stdout + run(f"{path}x").stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--eps", 0.5], "eps must be"),
        (["--eps", "nan"], "eps must be"),
        (["--delta", 0], "delta must be"),
        (["--solver", "filtr"], "Did you mean 'filter'"),
        (["--plot", "a.txt"], "--plot must end in"),
        ([], "absent.csv: cannot be read"),
    ],
)
def test_settings_are_checked_before_the_file(tmp_path, options, cause):
    result = run(tmp_path / "absent.csv", "--json", *options)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert cause in result.stderr


def test_a_file_without_a_complete_row_is_refused(write):
    result = run(write("x,y\n1,\n,2\n"))
    assert result.exit_code == 1
    assert "line 2: y is missing" in result.stderr


def test_units_columns_the_list_and_the_plot(tmp_path, rng):
    table, path = rng.normal([1.7, 900, 0], [0.1, 100, 1], (200, 3)), tmp_path / "data.csv"
    table[:15, 0] += 2
    table[20, 2] = np.nan
    np.savetxt(path, table, delimiter=",", header="m,mm,gappy")
    found = report(path, "--top", 15, "--columns", "mm,m", "--plot", tmp_path / "rows.png")
    assert_allclose(found["value"], table[15:, 1::-1].mean(axis=0), rtol=1e-3)
    assert sorted(row["line"] for row in found["suspicious"]) == list(range(2, 17))
    assert (len(found["weights"]), found["rejected"]) == (200, [])
    assert (tmp_path / "rows.png").read_bytes().startswith(b"\x89PNG")
    assert "Did you mean 'gappy'" in run(path, "--columns", "gapy").stderr
    assert "use --standardize" in run(path, "--no-standardize").stdout
