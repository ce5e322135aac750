"""Spectral sample reweighing: near-uniform weights that leave no direction a large variance."""

from fedrobust.solvers.filter import spectral_filter
from fedrobust.solvers.que import quantum_entropy
from fedrobust.solvers.solve import Solver, solve

SOLVERS: dict[str, Solver] = {"filter": spectral_filter, "que": quantum_entropy}

__all__ = ["SOLVERS", "Solver", "solve"]
