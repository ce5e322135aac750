"""Distilling a model into itself.

It is asked only about the clean samples as they are, since any change to them might be a trigger.
It then learns to give those answers for changed samples, while weight decay wears away whatever it
does not need for that.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from fedrobust.geometry import Array
from fedrobust.repair.corruptions import FeatureCorruption, ImageCorruption
from fedrobust.repair.student import Student, Tensor

STEPS = 1500
LEARNING_RATE = 0.01
_USUAL_SCALE = 0.1  # The rate is that for weights of this size.
_WEIGHT_DECAY = 0.8  # With the defaults, a weight that nothing needs shrinks 400 times.
_BATCH_SIZE = 64
_WARM_UP = 0.1  # the share of the steps over which the rate rises
_MOMENTUM = 0.9
_SQUARES_MOMENTUM = 0.99
_HOLD_OUT_EVERY = 5
_SHARPNESS = 3  # A faint second sample has next to no say in a mixture's class.


def repair(
    student: Student,
    samples: Array,
    *,
    steps: int,
    learning_rate: float,
    prepare: Callable[[Tensor], Tensor] = lambda batch: batch,
) -> float:
    """Repair the student in place. Return the share of accuracy that it has lost, by estimate.

    Args:
        samples: Clean float32 inputs. Those of shape (n, channels, height, width) are images.
        prepare: Turns a batch of them into what the student takes.
    """
    inputs = student.tensor(samples)
    answers = _probabilities(student, inputs, prepare)
    is_held_out = _held_out(answers.argmax(axis=1))
    used = student.tensor(np.flatnonzero(~is_held_out))
    targets = student.tensor(answers)
    corrupted = (ImageCorruption if samples.ndim == 4 else FeatureCorruption)(student, samples)

    optimizer = _RelativeAdamW(student)
    for share in np.interp(np.arange(steps) + 0.5, [0, _WARM_UP * steps, steps], [0, 1, 0]):
        batch, wanted = _mixtures(student, inputs, targets, used)
        gradients = student.gradients(prepare(corrupted(batch)), wanted)
        optimizer.step(gradients, learning_rate * float(share))

    held_out = inputs[student.tensor(np.flatnonzero(is_held_out))]
    return _cost(answers[is_held_out], _probabilities(student, held_out, prepare))


def _probabilities(student: Student, inputs: Tensor, prepare: Callable[[Tensor], Tensor]) -> Array:
    parts = -(-len(inputs) // _BATCH_SIZE)
    edges = np.linspace(0, len(inputs), parts + 1).astype(int).tolist()  # None has a single row.
    batches = (inputs[start:stop] for start, stop in pairwise(edges))
    logits = np.concatenate([student.logits(prepare(batch)) for batch in batches])
    with np.errstate(invalid="ignore"):
        powers = np.exp(logits - logits.max(axis=1, keepdims=True))
    return np.asarray(powers / powers.sum(axis=1, keepdims=True), "f4")


def _held_out(classes: Array) -> Array:
    """Choose a fifth of each class. A class of one sample keeps it, unless all classes are such."""
    order = np.argsort(classes, kind="stable")
    is_spare = np.diff(classes[order], prepend=-1) == 0
    spare = order[is_spare] if is_spare.sum() > 1 else order
    count = min(len(classes) // _HOLD_OUT_EVERY, len(spare))
    is_held_out = np.zeros(len(classes), bool)
    is_held_out[spare[np.linspace(0, len(spare) - 1, max(count, 1)).astype(int)]] = True
    return is_held_out


def _cost(before: Array, after: Array) -> float:
    """With no labels, the original's probabilities stand in for the chance of being right."""
    if not np.isfinite(after).all():
        return np.nan
    chances = before[np.arange(len(before)), after.argmax(axis=1)]
    return float(np.mean(before.max(axis=1) - chances))


def _mixtures(
    student: Student, inputs: Tensor, targets: Tensor, used: Tensor
) -> tuple[Tensor, Tensor]:
    """Return a batch in which half of the samples are mixed with a second one, and its targets."""
    library = student.library
    places = library.asarray(len(used) * student.uniform(2, _BATCH_SIZE), dtype=library.int64)
    first, second = used[places.clip(0, len(used) - 1)]
    shares = (student.uniform(_BATCH_SIZE, 1) - 0.5).clip(0, 1)
    says = shares**_SHARPNESS / (shares**_SHARPNESS + (1 - shares) ** _SHARPNESS)
    shares = shares.reshape(-1, *[1] * (inputs.ndim - 1))
    batch = inputs[first] + shares * (inputs[second] - inputs[first])
    return batch, targets[first] + says * (targets[second] - targets[first])


class _RelativeAdamW:
    """AdamW on each weight divided by its scale, so that no unit of inputs or layers matters."""

    def __init__(self, student: Student) -> None:
        self._parameters = student.parameters
        self._scales = [_scale(own) / _USUAL_SCALE for own in self._parameters]
        self._means = [student.library.zeros_like(own) for own in self._parameters]
        self._squares = [student.library.zeros_like(own) for own in self._parameters]

    def step(self, gradients: Sequence[Tensor], rate: float) -> None:
        states = self._parameters, gradients, self._scales, self._means, self._squares
        for parameter, gradient, scale, mean, square in zip(*states, strict=True):
            relative = gradient * scale
            mean += (1 - _MOMENTUM) * (relative - mean)
            square += (1 - _SQUARES_MOMENTUM) * (relative * relative - square)
            parameter *= 1 - rate * _WEIGHT_DECAY
            parameter -= rate * scale * mean / (square**0.5 + 1e-8)


def _scale(parameter: Tensor) -> Tensor:
    """Return the root mean square, for a matrix by row and column as in Adafactor."""
    squares = parameter * parameter
    whole = squares.mean()
    if parameter.ndim < 2:
        return whole**0.5
    others = tuple(range(2, parameter.ndim))
    by_row = squares.mean(axis=(1, *others), keepdims=True)
    by_column = squares.mean(axis=(0, *others), keepdims=True)
    return (by_row / (whole + (whole == 0)) * by_column) ** 0.5
