"""Redraws the plots of the tutorial and the README, by running what they show."""

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from examples import ROOT, run_examples

if __name__ == "__main__":
    with TemporaryDirectory() as name:
        folder, docs = Path(name), ROOT / "docs"
        run = run_examples(docs / "tutorial.md", folder)
        print(run.stdout, run.stderr)
        run.check_returncode()
        demo = [Path(sys.executable).with_name("fedrobust"), "demo"]
        subprocess.run(demo, cwd=folder, check=True)
        for plot in "failing", "defended", "audited":
            shutil.copy(folder / f"{plot}.png", docs / f"tutorial-{plot}.png")
        shutil.copy(folder / "fedrobust-demo" / "curves.png", docs / "demo.png")
