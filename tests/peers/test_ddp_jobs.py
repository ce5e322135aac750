import json
import subprocess
import sys
from pathlib import Path


def test_every_habit_is_unchanged_without_a_budget_and_holds_with_one(tmp_path):
    script = Path(__file__).with_name("ddp_jobs.py")
    ranks = [subprocess.Popen([sys.executable, script, str(rank), tmp_path]) for rank in range(3)]
    try:
        assert [rank.wait(300) for rank in ranks] == [0] * 3
    finally:
        for rank in ranks:
            rank.kill()
    found = json.loads((tmp_path / "0.json").read_text())
    assert found.pop("options") == [0, 0.33]
    assert len((tmp_path / "log").read_text().splitlines()) == 2
    assert len(found) == 19
    for name, (unchanged, defended, undefended) in found.items():
        assert unchanged < 1e-6, name
        assert defended < 0.02 < 0.1 < undefended, name
