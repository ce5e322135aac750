"""Our time, memory and error beside the peers'. `python -m simulations.benchmarks.speed` writes the page."""
