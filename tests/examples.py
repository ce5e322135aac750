"""Runs a page's `python` and `sh` blocks in order, in an empty folder."""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These need the peers or start Ray, so they run in `make test-peers`.
SLOW = ("flower", "nvflare", "pytorch", "tutorial", "experiments", "audit", "clusters")
# These install or benchmark, or have tests of their own.
NOT_EXAMPLES = re.compile(r"^(make |pip |python -m simulations).*$", re.M)


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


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
