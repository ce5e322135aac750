"""Wrong labels in the clients' data."""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from fedrobust.geometry import Array
from fedrobust.lab.data.samples import Data, Samples

NoiseKind: TypeAlias = Literal["random", "similar", "next"]


def mislabelled(data: Data, chance: float, kind: NoiseKind, rng: np.random.Generator) -> Data:
    """Give each training row another class with this chance. The held-out rows stay right."""
    _, labels, classes = data.training
    if kind == "similar":
        wrong = _most_similar(data.training)[labels]
    elif kind == "next":
        wrong = (labels + 1) % classes
    else:
        wrong = (labels + rng.integers(1, classes, len(labels))) % classes
    given = np.where(rng.random(len(labels)) < chance, wrong, labels).astype(labels.dtype)
    return replace(data, training=data.training._replace(labels=given))


def _most_similar(samples: Samples) -> Array:
    """Return for each class the other one whose mean features are nearest to its own."""
    from scipy.spatial.distance import cdist  # Slow to import.

    present = np.unique(samples.labels)
    means = [samples.features[samples.labels == label].mean(axis=0) for label in present]
    distances = cdist(means, means)
    np.fill_diagonal(distances, np.inf)
    nearest = np.arange(samples.classes)
    nearest[present] = present[distances.argmin(axis=1)]
    return nearest
