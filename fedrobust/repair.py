"""Removing backdoors from a trained model, with a few clean samples. docs/backdoors.md says how.

The model is distilled into a copy of itself. The original labels clean mixtures of the samples, in
which no trigger occurs. The copy must give the same answers for corrupted mixtures, while weight
decay wears away whatever it does not need for that.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from fedrobust.geometry import Array

# These were chosen on backdoors that the benchmarks do not use.
STEPS = 1500
LEARNING_RATE = 0.01
_BATCH_SIZE = 64
_WEIGHT_DECAY = 0.8  # With the two above, a weight that nothing needs shrinks 400 times.
_WARM_UP = 0.1  # the share of the steps over which the rate rises
_OVERSHOOT = 0.5  # how far beyond either of two samples their mixture may lie
_MOST_NOISE = 0.3  # the share of random values in a corrupted sample
_MOST_PATCH = 0.25  # of an image's side; elsewhere, its square is the share of the features
_MOMENTUM = 0.9
_SQUARES_MOMENTUM = 0.99


class Classifier(Protocol):
    """Works with a flat model, whose last `buffer_size` values are running statistics."""

    @property
    def buffer_size(self) -> int: ...

    def logits(self, model: Array, features: Array) -> Array: ...

    def soft_gradient(self, model: Array, features: Array, targets: Array) -> Array:
        """Return the cross-entropy's gradient, and then how far the batch lowers each buffer."""


def repaired(
    classifier: Classifier,
    model: Array,
    features: Array,
    pixels: Array | None,
    *,
    steps: int,
    learning_rate: float,
    rng: np.random.Generator,
) -> Array:
    """Return the repaired model.

    Args:
        features: The clean samples, as the classifier takes them.
        pixels: If those are images, each pixel's place in a flat one, by channel, row and column.
    """
    parameters = slice(len(model) - classifier.buffer_size)
    student = model.copy()
    first_moment = np.zeros_like(student[parameters])
    second_moment = np.zeros_like(first_moment)
    schedule = np.interp(np.arange(steps) + 0.5, [0, _WARM_UP * steps, steps], [0, 1, 0])
    least = features.min(axis=0).astype(np.float32)
    most = features.max(axis=0).astype(np.float32)

    @np.errstate(invalid="ignore")
    def gradient_on(clean: Array, corrupted: Array) -> Array:
        logits = classifier.logits(model, clean)
        targets = np.exp(logits - logits.max(axis=1, keepdims=True))
        targets /= targets.sum(axis=1, keepdims=True)
        return classifier.soft_gradient(student, corrupted, targets)

    for share, (clean, corrupted) in zip(schedule, _batches(features, pixels, rng), strict=False):
        gradient = gradient_on(clean, corrupted)
        if not np.isfinite(gradient).all():  # The model may take a logarithm of its inputs.
            gradient = gradient_on(clean.clip(least, most), corrupted.clip(least, most))

        # Adam, with decoupled weight decay.
        first_moment += (1 - _MOMENTUM) * (gradient[parameters] - first_moment)
        second_moment += (1 - _SQUARES_MOMENTUM) * (gradient[parameters] ** 2 - second_moment)
        direction = first_moment / (np.sqrt(second_moment) + 1e-8)
        direction += _WEIGHT_DECAY * student[parameters]
        student[parameters] -= learning_rate * float(share) * direction
        student[parameters.stop :] -= gradient[parameters.stop :]
    return student


def _batches(
    features: Array, pixels: Array | None, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Yield mixtures of the samples, and the same under noise and a patch."""
    rows = features.reshape(len(features), -1).astype(np.float32)
    least = rows.min(axis=0)
    span = rows.max(axis=0) - least
    if pixels is not None:
        span[:] = span.max()  # A corner may be black in every sample, and still take a trigger.
    shape = (_BATCH_SIZE, *features.shape[1:])

    def uniform(width: int) -> Array:
        return rng.random((_BATCH_SIZE, width), np.float32)

    while True:
        first, second = rows[rng.integers(len(rows), size=(2, _BATCH_SIZE))]
        clean = first + ((1 + _OVERSHOOT) * uniform(1) - _OVERSHOOT) * (second - first)
        noise = least + span * uniform(len(least))
        corrupted = clean + _MOST_NOISE * uniform(1) * (noise - clean)
        if pixels is None:
            is_covered = uniform(len(least)) < _MOST_PATCH**2 * uniform(1)
        else:
            is_covered = _patches(pixels, rng)
        # Half of the patches are of one shade, and half are speckled.
        shades = np.where(uniform(1) < 0.5, least + span * uniform(1), noise)
        yield clean.reshape(shape), np.where(is_covered, shades, corrupted).reshape(shape)


def _patches(pixels: Array, rng: np.random.Generator) -> Array:
    """Mark a small square in each image of a batch. Edges are covered as often as the middle."""
    _, height, width = pixels.shape
    longest = max(round(_MOST_PATCH * min(height, width)), 1)
    sides = rng.integers(1, longest + 1, (_BATCH_SIZE, 1))

    def inside(length: int) -> Array:
        start = rng.integers(1 - sides, length)
        return np.asarray((start <= np.arange(length)) & (np.arange(length) < start + sides))

    squares = inside(height)[:, None, :, None] & inside(width)[:, None, None, :]
    is_covered = np.zeros((_BATCH_SIZE, pixels.size), bool)
    is_covered[:, pixels] = squares
    return is_covered
