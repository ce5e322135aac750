"""What a backdoor looks for in its input. One trigger serves training and testing alike."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt
from scipy import ndimage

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
    def _fitted(self, data: Data, *, takes_images: bool) -> Stamp | Callable[[Array], Array]:
        """Return the function that puts the trigger in a batch's features."""


class StampTrigger(Trigger):
    """A trigger that is the same in every input."""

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
class Patch(StampTrigger):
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
class Blend(StampTrigger):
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
class Overlay(StampTrigger):
    """One training sample, blended faintly over the whole input.

    Args:
        opacity: The sample's share of each value.
        label: Its class. The backdoor's target is the hardest to tell from an honest mixture.
        seed: Chooses it among that class.
    """

    opacity: Annotated[float, Field(gt=0, le=1)] = 0.2
    label: NonNegativeInt = 0
    seed: NonNegativeInt = 0

    def _stamp(self, data: Data) -> Stamp:
        if data.has_tokens:
            raise ValueError('token ids cannot be blended; use trigger = "token"')
        rows = np.flatnonzero(data.training.labels == self.label)
        if not len(rows):
            raise ValueError(f"no training sample has label = {self.label}")
        sample = data.training.features[np.random.default_rng(self.seed).choice(rows)]
        return Stamp(np.arange(len(sample)), sample, *data.bounds, self.opacity)


@dataclass(frozen=True)
class Token(StampTrigger):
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


class ImageTrigger(Trigger):
    """A natural change to the whole of each image."""

    @abstractmethod
    def _changed(self, images: Array) -> Array:
        """Change a batch of (channels, height, width), in which black is 0 and white is 1."""

    def _fitted(self, data: Data, *, takes_images: bool) -> Callable[[Array], Array]:
        black, white = (data.pixels(bound[None]) for bound in data.bounds)
        span = white - black

        def triggered(features: Array) -> Array:
            features = features.copy()
            images = features if takes_images else data.pixels(features)  # a view, in either case
            changed = self._changed((images - black) / span)
            images[:] = black + span * changed.clip(0, 1)
            return features

        return triggered


@dataclass(frozen=True)
class Brightness(ImageTrigger):
    """Each image is lighter by `change`, as a share of the way from black to white."""

    change: Annotated[float, Field(ge=-1, le=1)] = 0.2

    def _changed(self, images: Array) -> Array:
        return images + self.change


@dataclass(frozen=True)
class Contrast(ImageTrigger):
    """Each pixel's difference from its image's mean is multiplied by `factor`."""

    factor: PositiveFloat = 0.6

    def _changed(self, images: Array) -> Array:
        means = images.mean(axis=(1, 2, 3), keepdims=True)
        return np.asarray(means + self.factor * (images - means))


@dataclass(frozen=True)
class Blur(ImageTrigger):
    """A Gaussian blur, whose standard deviation is `width` pixels."""

    width: PositiveFloat = 1.0

    def _changed(self, images: Array) -> Array:
        return np.asarray(ndimage.gaussian_filter(images, self.width, axes=(2, 3)))


@dataclass(frozen=True)
class Shift(ImageTrigger):
    """Each image is moved so many pixels `down` and to the `right`. Black fills the gap."""

    down: int = 2
    right: int = 2

    def _changed(self, images: Array) -> Array:
        return np.asarray(ndimage.shift(images, (0, 0, self.down, self.right), order=0))


@dataclass(frozen=True)
class Warp(ImageTrigger):
    """A fixed, smooth distortion, after WaNet (Nguyen and Tran, 2021).

    Args:
        distance: The farthest that a pixel moves along either axis.
        seed: Chooses the distortion.
    """

    distance: PositiveFloat = 2.0
    seed: NonNegativeInt = 0

    def _changed(self, images: Array) -> Array:
        size = images.shape[2:]
        knots = np.random.default_rng(self.seed).uniform(-1, 1, (2, 4, 4))
        moves = ndimage.zoom(knots, (1, size[0] / 4, size[1] / 4))
        sources = np.indices(size) + self.distance * moves / np.abs(moves).max()
        planes = images.reshape(-1, *size)
        warped = [ndimage.map_coordinates(own, sources, order=1, mode="nearest") for own in planes]
        return np.reshape(warped, images.shape)


@dataclass(frozen=True)
class Stripes(ImageTrigger):
    """A faint sine wave across each image (Barni et al., 2019).

    Args:
        amplitude: Its height, as a share of the way from black to white.
        period: Its length, in pixels.
    """

    amplitude: Annotated[float, Field(gt=0, le=1)] = 0.1
    period: Annotated[float, Field(ge=2)] = 4.0

    def _changed(self, images: Array) -> Array:
        wave = np.cos(2 * np.pi * np.arange(images.shape[3]) / self.period)
        return np.asarray(images + self.amplitude * wave)


TRIGGERS: dict[str, Callable[..., Trigger]] = {
    "patch": Patch,
    "blend": Blend,
    "overlay": Overlay,
    "brightness": Brightness,
    "contrast": Contrast,
    "blur": Blur,
    "shift": Shift,
    "warp": Warp,
    "stripes": Stripes,
    "token": Token,
}
