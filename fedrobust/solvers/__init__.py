"""Spectral sample reweighing: near-uniform weights under which no direction has a large variance."""

from fedrobust.solvers.filter import spectral_filter
from fedrobust.solvers.que import quantum_entropy
from fedrobust.solvers.solve import Solver, solve

SOLVERS: dict[str, Solver] = {"filter": spectral_filter, "que": quantum_entropy}

__all__ = ["SOLVERS", "Solver", "solve"]
