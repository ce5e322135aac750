"""The server's repair of a final model, on a few clean samples."""

from dataclasses import dataclass

import numpy as np

from fedrobust import repair
from fedrobust.geometry import Array
from fedrobust.lab.data import Samples
from fedrobust.lab.scenario.settings import Settings
from fedrobust.lab.training.tasks import Perceptron
from fedrobust.lab.training.torch_task import TorchTask


def repaired(settings: Settings, model: Array) -> Array:
    data = settings.data.value
    task = settings.task.value
    rng = np.random.default_rng([settings.seed, 5])
    rows = rng.choice(len(data.training.labels), settings.repair_samples, replace=False)
    features = settings.shaped(data.training.take(rows)).features

    pixels = None
    if data.has_images:
        places = np.arange(features[0].size)
        pixels = (
            places.reshape(features[0].shape)
            if settings.takes_images
            else data.pixels(places[None])[0]
        )
    classifier = task._flat if isinstance(task, TorchTask) else _Soft(task, data.training.classes)
    return repair.repaired(
        classifier,
        model,
        features,
        pixels,
        steps=settings.repair_steps,
        learning_rate=repair.LEARNING_RATE,
        rng=rng,
    )


@dataclass(frozen=True)
class _Soft:
    task: Perceptron
    classes: int
    buffer_size: int = 0

    def logits(self, model: Array, features: Array) -> Array:
        return self.task.outputs(model, Samples(features, np.zeros(0), self.classes))

    def soft_gradient(self, model: Array, features: Array, targets: Array) -> Array:
        return self.task.gradient(model, Samples(features, targets, self.classes))
