"""Our time, memory and error beside the peers'. `python -m simulations.speed` writes the page."""
