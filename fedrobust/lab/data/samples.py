"""A data set, as the lab holds it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fedrobust.caching import cached_property
from fedrobust.geometry import Array


class Samples(NamedTuple):
    """Rows of features, each with a label.

    Attributes:
        features: float32 values, or int64 token ids.
        labels: A class from 0 to `classes` - 1, or in a regression the float32 target.
        classes: How many classes there are. It is 0 in a regression.
    """

    features: Array
    labels: Array
    classes: int

    def take(self, index: Array) -> "Samples":
        """Return the rows at these indices."""
        return Samples(self.features[index], self.labels[index], self.classes)


@dataclass(frozen=True)
class Data:
    """Training and held-out samples, with flat features.

    Attributes:
        notes: What was inferred or left out in reading them.
        shape: That of one sample, as it was stored.
        users: The number of each training row's owner.
    """

    training: Samples
    held_out: Samples
    notes: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    users: Array | None = None

    @property
    def has_images(self) -> bool:
        return len(self.shape) in (2, 3)

    @property
    def has_tokens(self) -> bool:
        return self.training.features.dtype.kind == "i"

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Each feature's least and greatest value. In images, they are black and white."""
        least = self.training.features.min(axis=0)
        most = self.training.features.max(axis=0)
        if self.has_images:
            most = least + (most - least).max()
        return least, most

    def pixels(self, rows: Array) -> Array:
        """Return a view of flat rows as (n, channels, height, width)."""
        if not self.has_images:
            raise ValueError('the data holds no images; give their size, as in shape = "28x28"')
        pixels = rows.reshape(len(rows), *self.shape)
        if len(self.shape) == 2:
            return pixels[:, None]
        has_channels_last = self.shape[0] not in (1, 3) and self.shape[2] <= 4
        return np.moveaxis(pixels, 3, 1) if has_channels_last else pixels

    def images(self, samples: Samples) -> Samples:
        return samples._replace(features=self.pixels(samples.features))

    def shrunk(self, factor: int) -> "Data":
        """Average each square of `factor` x `factor` pixels."""
        channels, height, width = self.images(self.training).features.shape[1:]
        if height % factor or width % factor:
            raise ValueError(f"shrink = {factor} does not divide images of {height} x {width}")
        squares = (-1, channels, height // factor, factor, width // factor, factor)

        def pooled(samples: Samples) -> Samples:
            means = self.pixels(samples.features).reshape(squares).mean(axis=(3, 5))
            return samples._replace(features=means.reshape(len(means), -1))

        sides = (height // factor, width // factor)
        shape = sides if channels == 1 else (channels, *sides)
        return replace(
            self, training=pooled(self.training), held_out=pooled(self.held_out), shape=shape
        )
