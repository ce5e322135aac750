"""An audit of 72 runs, beside the same command in an earlier release.

Usage: python -m simulations.benchmarks.speed.released, in a clone. `make bench` runs it too.
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

RELEASE = "d7c0477"
ROOT = Path(__file__).parents[3]
SCENARIO = 'clients = 20\nbyzantine = 4\npartition = { name = "dirichlet", alpha = 0.3 }\n'


def install_release(folder: Path) -> Path:
    """Return the folder to import it from. It shares this environment's dependencies."""
    source = folder / "source.tar"
    site = folder / "site"
    subprocess.run(
        ["git", "archive", "--prefix=source/", "-o", source, RELEASE], cwd=ROOT, check=True
    )
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", str(site)]
    subprocess.run([*pip, str(source)], check=True, stdout=subprocess.DEVNULL)
    return site


def audit_seconds(folder: Path, package: Path) -> float:
    folder.mkdir()
    (folder / "scenario.toml").write_text(SCENARIO, encoding="utf-8")
    program = Path(sys.executable).with_name("fedrobust")
    command = [str(program), "audit", "scenario.toml", "--budget", "72"]
    environment = os.environ | {"PYTHONPATH": str(package)}
    start = time.perf_counter()
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        folder = Path(name)
        theirs = audit_seconds(folder / "then", install_release(folder))
        ours = audit_seconds(folder / "now", ROOT)
    cells = ["an audit of 72 runs", f"{ours:.0f} s", f"release {RELEASE}", f"{theirs:.0f} s"]
    print(" | ".join([*cells, f"{ours / theirs:.2f}", ""]))
