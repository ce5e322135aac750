"""Multiplicative weights on the capped simplex."""

from dataclasses import dataclass

import numpy as np

from fedrobust.geometry import Array, Cloud
from fedrobust.solvers.projections import project_kl
from fedrobust.solvers.regret import minimise_regret


@dataclass(frozen=True)
class MultiplicativeWeights:
    """Algorithm 1 of Hopkins, Li and Zhang: w ← w (1 - η τ / ρ), then the KL projection."""

    subgaussian: bool = False

    def __call__(
        self, cloud: Cloud, eps: float, bound: float | None, _rng: np.random.Generator
    ) -> Array:
        return minimise_regret(cloud, eps, bound, multiply, subgaussian=self.subgaussian)


def multiply(weights: Array, losses: Array, step: float, caps: Array) -> Array:
    # A loss beyond the width counts as several moves, so that far points need not set the pace.
    factors = (1 - step * np.minimum(losses, 1)) ** np.clip(losses, 1, 4 / step)
    return project_kl(weights * factors, caps)
