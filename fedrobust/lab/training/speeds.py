"""How fast each client works. A client of speed s takes 1 / s units of time on average."""

from collections.abc import Callable

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

from fedrobust.geometry import Array


def equal(clients: int, rng: np.random.Generator) -> Array:
    """Every client has speed 1."""
    return np.ones(clients)


def lognormal(clients: int, rng: np.random.Generator, *, sigma: NonNegativeFloat = 1.0) -> Array:
    """The median speed is 1, and its logarithm has this standard deviation."""
    return rng.lognormal(0, sigma, clients)


def pareto(clients: int, rng: np.random.Generator, *, index: PositiveFloat = 2.0) -> Array:
    """Most are nearly as fast as 1, and the times of the rest have a heavy tail."""
    return 1 / (1 + rng.pareto(index, clients))


SPEEDS: dict[str, Callable[..., Array]] = {own.__name__: own for own in (equal, lognormal, pareto)}
