"""Random changes that leave a sample's class as it is. A trigger is such a change, too."""

import math

import numpy as np

from fedrobust.geometry import Array
from fedrobust.repair.student import Student, Tensor

_CHANCE = 0.3  # of each change to an image
_MOST_NOISE = 0.3  # the share of random values
_MOST_PATCH = 0.25  # of an image's side; elsewhere, its square is the share of the features
_MOST_MOVE = 0.08  # of an image's side, by a shift and again by a warp
_MOST_LIGHT = 0.3  # of the way from black to white
_MOST_CONTRAST = 0.6  # the share by which it rises or falls
_KNOTS = 4  # of a warp, along each axis


class FeatureCorruption:
    """Adds noise to each feature, and redraws a few, within the range that the samples span."""

    def __init__(self, student: Student, samples: Array) -> None:
        self._student = student
        self._least = student.tensor(samples.min(axis=0))
        self._span = student.tensor(np.ptp(samples, axis=0))

    def __call__(self, batch: Tensor) -> Tensor:
        uniform = self._student.uniform
        each = len(batch), *[1] * (batch.ndim - 1)
        noise = self._least + self._span * uniform(*batch.shape)
        noisy = batch + _MOST_NOISE * uniform(*each) * (noise - batch)
        is_redrawn = uniform(*batch.shape) < _MOST_PATCH**2 * uniform(*each)
        return self._student.library.where(is_redrawn, noise, noisy)


class ImageCorruption:
    """Moves, blurs, relights, stripes and covers images of shape (channels, height, width)."""

    def __init__(self, student: Student, samples: Array) -> None:
        self._student = student
        self._library = student.library
        black = samples.min(axis=(0, 2, 3))[:, None, None]
        white = samples.max(axis=(0, 2, 3))[:, None, None]
        self._black = student.tensor(black)
        self._span = student.tensor(white - black)
        self._divisor = student.tensor(np.where(white > black, white - black, 1))

        _, channels, self._height, self._width = samples.shape
        sizes = self._height, self._width
        self._channels = student.tensor(np.arange(channels)[:, None, None])
        self._rows = student.tensor(np.arange(self._height, dtype="f4")[:, None])
        self._columns = student.tensor(np.arange(self._width, dtype="f4"))
        self._blurs = [student.tensor(_blur_matrix(size)) for size in sizes]
        self._splines = [student.tensor(_spline_matrix(size)) for size in sizes]

    def __call__(self, batch: Tensor) -> Tensor:
        images = (batch - self._black) / self._divisor
        moved = round(_CHANCE * len(images))  # It is the slowest, and the order is random.
        images[:moved] = self._moved(images[:moved])
        for change in self._blurred, self._relit, self._striped, self._noisy, self._patched:
            images = change(images)
        return self._black + self._span * images.clip(0, 1)

    def _moved(self, images: Tensor) -> Tensor:
        """Shift and warp each image, by linear interpolation."""
        count = len(images)
        down = self._rows + self._height * self._moves(count)
        right = self._columns + self._width * self._moves(count)
        down = down.clip(0, self._height - 1)
        right = right.clip(0, self._width - 1)
        top = self._library.asarray(down, dtype=self._library.int64)
        left = self._library.asarray(right, dtype=self._library.int64)
        across = right % 1
        each = self._student.tensor(np.arange(count)[:, None, None, None])

        def along(rows: Tensor) -> Tensor:
            near = images[each, self._channels, rows, left]
            far = images[each, self._channels, rows, (left + 1).clip(0, self._width - 1)]
            return near + across * (far - near)

        upper = along(top)
        lower = along((top + 1).clip(0, self._height - 1))
        return upper + down % 1 * (lower - upper)

    def _moves(self, count: int) -> Tensor:
        uniform = self._student.uniform
        warp = (2 * uniform(count, 1, _KNOTS, _KNOTS) - 1) * uniform(count, 1, 1, 1)
        shift = 2 * uniform(count, 1, 1, 1) - 1
        vertical, horizontal = self._splines
        return _MOST_MOVE * (shift + vertical @ warp @ horizontal.T)

    def _blurred(self, images: Tensor) -> Tensor:
        """A negative amount sharpens."""
        vertical, horizontal = self._blurs
        return images + self._amount(images, -1, 1) * (vertical @ images @ horizontal.T - images)

    def _relit(self, images: Tensor) -> Tensor:
        """The contrast changes about black, or about the image's mean."""
        means = images.mean(axis=(1, 2, 3), keepdims=True)
        pivots = means * (self._draw(images) < 0.5)
        contrast = self._amount(images, -_MOST_CONTRAST, _MOST_CONTRAST)
        light = self._amount(images, -_MOST_LIGHT, _MOST_LIGHT)
        return images + contrast * (images - pivots) + light

    def _striped(self, images: Tensor) -> Tensor:
        """Long waves are the likelier, and stand for uneven light."""
        highest = math.pi * self._draw(images) ** 2
        down = (2 * self._draw(images) - 1) * self._rows
        right = (2 * self._draw(images) - 1) * self._columns
        phases = highest * (down + right) + 2 * math.pi * self._draw(images)
        return images + self._amount(images, 0, _MOST_LIGHT) * self._library.cos(phases)

    def _noisy(self, images: Tensor) -> Tensor:
        noise = self._student.uniform(*images.shape)
        return images + self._amount(images, 0, _MOST_NOISE) * (noise - images)

    def _patched(self, images: Tensor) -> Tensor:
        """Cover a square, with one shade or speckles. Edges are covered as often as the middle."""
        sides = 1 + _MOST_PATCH * min(self._height, self._width) * self._draw(images)

        def inside(places: Tensor, length: int) -> Tensor:
            start = (length + sides - 1) * self._draw(images) - sides
            return (start < places) & (places <= start + sides)

        is_covered = inside(self._rows, self._height) & inside(self._columns, self._width)
        is_covered &= self._draw(images) < 2 * _CHANCE
        speckles = self._student.uniform(*images.shape)
        shades = self._library.where(self._draw(images) < 0.5, self._draw(images), speckles)
        return self._library.where(is_covered, shades, images)

    def _draw(self, images: Tensor) -> Tensor:
        return self._student.uniform(len(images), 1, 1, 1)

    def _amount(self, images: Tensor, least: float, most: float) -> Tensor:
        """Return a number in that range for some of the images, and 0 for the others."""
        return (least + (most - least) * self._draw(images)) * (self._draw(images) < _CHANCE)


def _blur_matrix(size: int) -> Array:
    """Return a Gaussian blur of 1 pixel in every 24, or else of one pixel."""
    distances = np.subtract.outer(np.arange(size), np.arange(size)) / max(size / 24, 1)
    kernel = np.exp(-(distances**2) / 2) * (np.abs(distances) < 4)
    return np.asarray(kernel / kernel.sum(axis=1, keepdims=True), "f4")


def _spline_matrix(size: int) -> Array:
    """Return the matrix that interpolates linearly between the knots."""
    distances = np.subtract.outer(np.linspace(0, _KNOTS - 1, size), np.arange(_KNOTS))
    return np.asarray(np.maximum(1 - np.abs(distances), 0), "f4")
