from pathlib import Path

from simulations.benchmarks.speed import hosts, overheads, page
from simulations.benchmarks.speed.inputs import SHAPES
from simulations.benchmarks.speed.races import Measured, clear_losers, measure

PAGE = Path(__file__).parents[3] / "docs" / "speed.md"


def main() -> None:
    print("Timing the import and the simulations", flush=True)
    imports, rates = overheads.import_ratio(), overheads.update_rates()
    print("Timing Flower, the streamed round and the all-reduce", flush=True)
    jobs = hosts.rows_from_a_new_process()
    shapes: dict[str, Measured] = {}
    for shape in SHAPES:
        print(f"Timing {shape.name}", flush=True)
        outclassed = clear_losers(shapes["100 × 1M"]) if shape.is_huge else set()
        shapes[shape.name] = measure(shape, outclassed)
    page.write(PAGE, list(shapes.values()), imports, rates, jobs)
    print(f"Wrote {PAGE} and its plot")


if __name__ == "__main__":
    main()
