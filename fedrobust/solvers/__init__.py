"""Spectral sample reweighing: near-uniform weights that leave no direction a large variance."""

from fedrobust.solvers.filter import spectral_filter
from fedrobust.solvers.gradient import GradientDescent
from fedrobust.solvers.median_filter import median_filter
from fedrobust.solvers.multiplicative import MultiplicativeWeights
from fedrobust.solvers.que import quantum_entropy
from fedrobust.solvers.solve import Solver, solve

SOLVERS: dict[str, Solver] = {
    "filter": spectral_filter,
    "que": quantum_entropy,
    "median_filter": median_filter,
    "mw": MultiplicativeWeights(),
    "mw_subgaussian": MultiplicativeWeights(subgaussian=True),
    "gd": GradientDescent(),
    "gd_subgaussian": GradientDescent(subgaussian=True),
}

__all__ = ["SOLVERS", "Solver", "solve"]
