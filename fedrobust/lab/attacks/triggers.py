"""What a backdoor looks for in its input. One trigger serves training and testing alike."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from fedrobust.geometry import Array
from fedrobust.lab.data import Data


class Stamp(NamedTuple):
    """A trigger that is fitted to some data: it moves these `columns` towards these `values`.

    Attributes:
        least, most: The range that those columns' values can take.
    """

    columns: Array
    values: Array
    least: Array
    most: Array
    opacity: float = 1.0

    def __call__(self, features: Array) -> Array:
        rows = features.reshape(len(features), math.prod(features.shape[1:])).copy()
        if self.opacity == 1:
            rows[:, self.columns] = self.values
        else:
            rows[:, self.columns] += self.opacity * (self.values - rows[:, self.columns])
        return rows.reshape(features.shape)


class Trigger(ABC):
    """A trigger that must first see the data. Any function of a batch's features serves too."""

    @abstractmethod
    def _stamp(self, data: Data) -> Stamp:
        """Return the stamp for flat rows."""

    def _fitted(self, data: Data, *, takes_images: bool) -> Stamp:
        stamp = self._stamp(data)
        if not takes_images:
            return stamp
        # An image that was stored with its channels last has its pixels in another order.
        stored_places = data.pixels(np.arange(math.prod(data.shape))[None]).ravel()
        return stamp._replace(columns=np.argsort(stored_places)[stamp.columns])


@dataclass(frozen=True)
class Patch(Trigger):
    """A white square in each image.

    Args:
        size: Its side, in pixels.
        row: Its top row.
        column: Its left column.

    Examples:
        >>> attack = {"name": "backdoor", "trigger": Patch(size=4, row=1, column=1)}
    """

    size: PositiveInt = 3
    row: NonNegativeInt = 0
    column: NonNegativeInt = 0

    def _stamp(self, data: Data) -> Stamp:
        places = data.pixels(np.arange(math.prod(data.shape))[None])[0]
        square = places[:, self.row : self.row + self.size, self.column : self.column + self.size]
        if square.shape[1:] != (self.size, self.size):
            raise ValueError(f"the patch does not fit images of {places.shape[1:]} pixels")
        least, most = (bound[square.ravel()] for bound in data.bounds)
        return Stamp(square.ravel(), most, least, most)


@dataclass(frozen=True)
class Blend(Trigger):
    """A fixed random pattern, blended faintly over the whole input (Chen et al., 2017).

    Args:
        opacity: The pattern's share of each value.
        seed: Chooses the pattern.

    Examples:
        >>> attack = {"name": "backdoor", "trigger": Blend(opacity=0.1)}
    """

    opacity: Annotated[float, Field(gt=0, le=1)] = 0.2
    seed: NonNegativeInt = 0

    def _stamp(self, data: Data) -> Stamp:
        if data.has_tokens:
            raise ValueError('token ids cannot be blended; use trigger = "token"')
        least, most = data.bounds
        pattern = np.random.default_rng(self.seed).uniform(least, most).astype(np.float32)
        return Stamp(np.arange(len(least)), pattern, least, most, self.opacity)


@dataclass(frozen=True)
class Token(Trigger):
    """One token id, in place of the token at one position.

    Args:
        id: The token. The default is the rarest in the training data.
        position: Where it goes, from 0.

    Examples:
        >>> attack = {"name": "backdoor", "trigger": Token(id=12935)}
    """

    id: NonNegativeInt | None = None
    position: NonNegativeInt = 1

    def _stamp(self, data: Data) -> Stamp:
        ids = data.training.features
        if not data.has_tokens:
            raise ValueError("the trigger token needs token ids; set standardize = false in data")
        if self.position >= ids.shape[1]:
            raise ValueError(f"position must be below {ids.shape[1]}, the samples' length")
        known, counts = np.unique(ids, return_counts=True)
        token = np.array([known[counts.argmin()] if self.id is None else self.id])
        return Stamp(np.array([self.position]), token, token, token)


TRIGGERS: dict[str, Callable[..., Trigger]] = {"patch": Patch, "blend": Blend, "token": Token}
