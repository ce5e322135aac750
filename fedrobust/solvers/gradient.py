"""Projected gradient descent on the capped simplex."""

from dataclasses import dataclass

import numpy as np

from fedrobust.geometry import Array, Cloud
from fedrobust.solvers.projections import project_euclidean
from fedrobust.solvers.regret import minimise_regret


@dataclass(frozen=True)
class GradientDescent:
    """Online gradient descent, after Hopkins, Li and Zhang: w ← w - η τ, then the projection.

    The projection is lazy: the next step starts from the unprojected point. Otherwise each
    projection would hand weight back to the far points that earlier steps had removed.
    """

    subgaussian: bool = False

    def __call__(
        self, cloud: Cloud, eps: float, bound: float | None, _rng: np.random.Generator
    ) -> Array:
        position = cloud.prior.copy()

        def descend(_weights: Array, losses: Array, step: float, caps: Array) -> Array:
            position[:] -= step * losses / len(position)
            return project_euclidean(position, caps)

        return minimise_regret(cloud, eps, bound, descend, subgaussian=self.subgaussian)
