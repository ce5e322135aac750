"""Runs the app on a real SuperLink with four SuperNodes.

Usage: python -m simulations.examples.flower_app ["defended=false rounds=1"]
"""

import sys
from pathlib import Path

from simulations.examples.superlink import run_on_superlink

if __name__ == "__main__":
    run_on_superlink(Path(__file__).parent, nodes=4, overrides=sys.argv[1:])
