"""Redraws the manual's pictures. The tutorial's and the README's come from what they show."""

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import board
import sketches
from examples import ROOT, run_examples

if __name__ == "__main__":
    with TemporaryDirectory() as name:
        folder, docs = Path(name), ROOT / "docs"
        run = run_examples(docs / "tutorial.md", folder)
        print(run.stdout, run.stderr)
        run.check_returncode()
        demo = [Path(sys.executable).with_name("fedrobust"), "demo"]
        subprocess.run(demo, cwd=folder, check=True)
        sketches.draw(docs)
        board.write(docs)
        for plot in "failing", "defended", "audited":
            shutil.copy(folder / f"{plot}.png", docs / f"tutorial-{plot}.png")
        shutil.copy(folder / "fedrobust-demo" / "curves.png", docs / "demo.png")
