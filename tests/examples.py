"""Runs a page's `python` and `sh` blocks in order, in an empty folder."""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These need the peers or start Ray, so they run in `make test-peers`.
SLOW = ("flower", "nvflare", "pytorch", "aligning", "secure-buckets")
SLOW += ("tutorial", "experiments", "audit", "backdoors", "clusters", "own-rule", "leaderboard")
# These install or benchmark, or have tests of their own.
NOT_EXAMPLES = re.compile(r"^(make |pip |python -m simulations).*$", re.M)


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def check_examples(page, folder):
    """They must run, and print each `text` block, however its lines are broken."""
    run = run_examples(page, folder)
    assert run.returncode == 0, run.stderr
    for quoted in re.findall(r"^```text\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S):
        assert " ".join(quoted.split()) in " ".join(run.stdout.split()), run.stdout


def run_examples(page, folder):
    script = [
        code
        if language == "python"
        else f"subprocess.run(['bash', '-ec', {NOT_EXAMPLES.sub('', code)!r}], check=True)"
        for language, code in blocks(page)
    ]
    (folder / "page.py").write_text("\n".join(["import subprocess", *script]), encoding="utf-8")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return subprocess.run(
        [sys.executable, "page.py"],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        timeout=240,
        check=False,
    )
