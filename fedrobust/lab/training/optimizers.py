"""How the server turns an aggregate into a step, and how learning rates change over a run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from fedrobust.geometry import Array

Decay: TypeAlias = Annotated[float, Field(ge=0, lt=1)]
Factor: TypeAlias = Annotated[float, Field(gt=0, le=1)]


@dataclass(frozen=True)
class FedAvg:
    """The clients' change, as it is (McMahan et al., 2017)."""

    def __call__(self, change: Array, state: Any) -> tuple[Array, Any]:
        return change, state


@dataclass(frozen=True)
class FedAvgM:
    """Heavy-ball momentum on the server (Hsu et al., 2019)."""

    momentum: Decay = 0.9

    def __call__(self, change: Array, state: Any) -> tuple[Array, Any]:
        velocity = change if state is None else self.momentum * state + change
        return velocity, velocity


@dataclass(frozen=True)
class FedAdam:
    """Adam on the server, without bias correction (Reddi et al., 2021)."""

    beta1: Decay = 0.9
    beta2: Decay = 0.99
    tau: PositiveFloat = 1e-3

    def __call__(self, change: Array, state: Any) -> tuple[Array, Any]:
        first, second = state or (0.0, 0.0)
        first = self.beta1 * first + (1 - self.beta1) * change
        second = self.beta2 * second + (1 - self.beta2) * change**2
        return first / (np.sqrt(second) + self.tau), (first, second)


def constant(round: int, rounds: int) -> float:
    """The rate stays as it is."""
    return 1.0


def cosine(round: int, rounds: int) -> float:
    """Half a cosine wave, from the full rate towards 0."""
    return (1 + math.cos(math.pi * round / rounds)) / 2


def exponential(round: int, rounds: int, *, factor: Factor = 0.99) -> float:
    """The rate is multiplied by factor after each round."""
    return factor**round


def step(round: int, rounds: int, *, every: PositiveInt = 50, factor: Factor = 0.5) -> float:
    """The rate is multiplied by factor after every so many rounds."""
    return factor ** (round // every)


OPTIMIZERS: dict[str, type] = {o.__name__.lower(): o for o in (FedAvg, FedAvgM, FedAdam)}
SCHEDULES: dict[str, Callable[..., float]] = {
    s.__name__: s for s in (constant, cosine, exponential, step)
}
