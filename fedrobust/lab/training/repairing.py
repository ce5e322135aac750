"""The server's repair of a final model, on a few clean samples."""

from collections.abc import Callable, Sequence
from itertools import chain

import numpy as np

from fedrobust.geometry import Array
from fedrobust.lab.data import Samples
from fedrobust.lab.scenario.settings import Settings
from fedrobust.lab.training.tasks import Perceptron
from fedrobust.lab.training.torch_task import TorchTask
from fedrobust.repair import LEARNING_RATE, Student, repair
from fedrobust.repair.student import Tensor


def repaired(settings: Settings, model: Array) -> Array:
    training = settings.data.value.training
    task = settings.task.value
    rng = np.random.default_rng([settings.seed, 5])
    samples = training.take(rng.choice(len(training.labels), settings.repair_samples, False))
    if not isinstance(task, TorchTask):
        model = model.copy()
        _repair(_PerceptronStudent(task, model, samples, rng), samples.features, settings)
        return model

    from fedrobust.integrations.torch._student import ModuleStudent

    flat = task._flat
    flat.load(model, training=False)
    student = ModuleStudent(flat.module, flat.parameters, int(rng.integers(2**63)))
    with flat.lent(None):
        _repair(student, samples.features, settings)
    return flat.read()


def _repair(student: Student, rows: Array, settings: Settings) -> None:
    data = settings.data.value
    black, _ = data.bounds
    samples = data.pixels(rows - black) if data.has_images else rows
    repair(
        student,
        samples.astype(np.float32),
        steps=settings.repair_steps,
        learning_rate=LEARNING_RATE,
        prepare=_from_images(student, settings) if data.has_images else lambda batch: batch,
    )


def _from_images(student: Student, settings: Settings) -> Callable[[Tensor], Tensor]:
    """Return the way back to the task's features. Those are centred, so black is not 0 in them."""
    data = settings.data.value
    black = data.bounds[0].astype(np.float32)
    if settings.takes_images:
        image = student.tensor(data.pixels(black[None]))
        return lambda images: images + image
    row = student.tensor(black)
    order = student.tensor(np.argsort(data.pixels(np.arange(len(black))[None]).ravel()))
    return lambda images: images.reshape(len(images), -1)[:, order] + row


class _PerceptronStudent:
    library = np

    def __init__(
        self, task: Perceptron, model: Array, samples: Samples, rng: np.random.Generator
    ) -> None:
        self._task = task
        self._model = model
        self._samples = samples
        self._rng = rng
        self.parameters = self._views(model)

    def tensor(self, values: Array) -> Array:
        return values

    def uniform(self, *shape: int) -> Array:
        return self._rng.random(shape, np.float32)

    def logits(self, features: Array) -> Array:
        return self._task.outputs(self._model, self._samples._replace(features=features))

    def gradients(self, features: Array, targets: Array) -> Sequence[Array]:
        batch = self._samples._replace(features=features, labels=targets)
        return self._views(self._task.gradient(self._model, batch))

    def _views(self, flat: Array) -> list[Array]:
        return list(chain(*self._task._layers(flat, self._samples)))
