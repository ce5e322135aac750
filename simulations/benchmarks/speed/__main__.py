"""Rewrites docs/speed.md. With the argument `jobs`, only its first table, in 10 minutes."""

import subprocess
import sys
from pathlib import Path

from simulations.benchmarks.speed import overheads, page
from simulations.benchmarks.speed.inputs import SHAPES
from simulations.benchmarks.speed.races import Measured, clear_losers, measure

PAGE = Path(__file__).parents[3] / "docs" / "speed.md"
JOBS = "hosts", "ranks", "shards", "ends"


def rows_of(module: str) -> list[list[str]]:
    """The allocator's state changes these times, so each module gets a new process."""
    command = [sys.executable, "-m", f"{__package__}.{module}"]
    lines = subprocess.check_output(command, text=True).splitlines()
    return [line.split(" | ") for line in lines if " | " in line]  # Ray prints too.


def main() -> None:
    print("Timing Flower, the streamed round, the all-reduce, shards and the two ends", flush=True)
    page.write_jobs(PAGE, [row for module in JOBS for row in rows_of(module)])
    if sys.argv[1:] == ["jobs"]:
        return
    print("Timing the import and the simulations", flush=True)
    imports, rates = overheads.import_ratio(), overheads.update_rates()
    shapes: dict[str, Measured] = {}
    for shape in SHAPES:
        print(f"Timing {shape.name}", flush=True)
        outclassed = clear_losers(shapes["100 × 1M"]) if shape.is_huge else set()
        shapes[shape.name] = measure(shape, outclassed)
    page.write(PAGE, list(shapes.values()), imports, rates)
    print(f"Wrote {PAGE} and its plots")


if __name__ == "__main__":
    main()
