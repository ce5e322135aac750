"""Experiments and benchmarks on the public interface. Run one with `python -m simulations.NAME`."""
