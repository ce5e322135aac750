"""What Byzantine clients send. An attack returns one row for them all, or one row each."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Literal, TypeAlias

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from fedrobust.geometry import Array
from fedrobust.geometry.cloud import squared_lengths
from fedrobust.lab.data import Samples

Poison: TypeAlias = Callable[[Samples], Samples]
Direction: TypeAlias = Literal["std", "mean", "sign"]


def _outside_a_run(*_: object) -> Array:
    raise ValueError("this attack needs a scene with `train` or `probe`")


@dataclass(frozen=True)
class Scene:
    """What the attackers know in a round.

    Attributes:
        honest: The round's honest updates, one to a row.
        train: Returns the attackers' own updates, from batches that a function may poison.
        probe: Returns the aggregate that these forged rows would bring about, and changes nothing.
    """

    honest: Array
    attackers: int
    round: int = 0
    rng: np.random.Generator = field(default_factory=np.random.default_rng)
    train: Callable[[Poison | None], Array] = _outside_a_run
    probe: Callable[[Array], Array] = _outside_a_run

    @cached_property
    def mean(self) -> Array:
        return np.asarray(self.honest.mean(axis=0))

    @cached_property
    def offsets(self) -> Array:
        return np.asarray(self.honest - self.mean)

    @cached_property
    def radius(self) -> float:
        """The honest updates' median distance from their mean."""
        return float(np.median(np.sqrt(squared_lengths(self.offsets))))


Attack: TypeAlias = Callable[[Scene], Array]


def none(scene: Scene) -> Array:
    """The Byzantine clients stay away."""
    return scene.honest[:0]


def behave(scene: Scene) -> Array:
    """They train honestly, on data like everyone's together."""
    return scene.train(None)


def sign_flip(scene: Scene) -> Array:
    """Minus the honest mean."""
    return -scene.mean


def ipm(scene: Scene, *, strength: float = 2.0) -> Array:
    """Inner product manipulation: -strength times the honest mean."""
    return -strength * scene.mean


def alie(scene: Scene, *, strength: float = 1.5) -> Array:
    """A little is enough: the honest mean, plus strength standard deviations in each coordinate."""
    return scene.mean + strength * _direction(scene, "std")


def min_max(scene: Scene, *, direction: Direction = "std") -> Array:
    """As far out as keeps every honest update within the honest diameter."""
    unit = _unit(_direction(scene, direction))
    products = scene.offsets @ scene.offsets.T
    lengths, along = products.diagonal(), scene.offsets @ unit
    diameter = (lengths[:, None] + lengths - 2 * products).max()
    return np.asarray(scene.mean - (np.sqrt(along**2 + diameter - lengths) - along).min() * unit)


def min_sum(scene: Scene, *, direction: Direction = "std") -> Array:
    """As far out as keeps the summed squared distances within the worst honest client's."""
    farthest = math.sqrt(squared_lengths(scene.offsets).max())
    return scene.mean - farthest * _unit(_direction(scene, direction))


def mimic(scene: Scene) -> Array:
    """A copy of the honest update that lies farthest out."""
    return np.asarray(scene.honest[squared_lengths(scene.offsets).argmax()])


def hidra(
    scene: Scene, *, chunk: PositiveInt = 1000, threshold: Annotated[float, Field(gt=1)] = 4.47
) -> Array:
    """In each chunk, a shift against the mean that keeps under threshold x the honest variance."""
    share = scene.attackers / (scene.attackers + len(scene.honest))
    forged = scene.mean.copy()
    for start in range(0, len(forged), chunk):
        columns = slice(start, start + chunk)
        variance = _axes(scene.offsets[:, columns], 1)[0]
        size = math.sqrt((threshold - 1) * variance / (share * (1 - share)))
        forged[columns] -= size * _unit(forged[columns])
    return forged


def spectral(scene: Scene, *, strength: float = 3.0, groups: PositiveInt = 1) -> Array:
    """Groups that each move strength top standard deviations along one honest eigenvector."""
    variance, axes = _axes(scene.offsets, groups)
    moves = axes[np.arange(scene.attackers) % len(axes)]
    return np.asarray(scene.mean + strength * math.sqrt(variance) * moves)


def gaussian(scene: Scene, *, strength: float = 1.0) -> Array:
    """Independent normal noise with standard deviation strength."""
    return strength * scene.rng.standard_normal((scene.attackers, len(scene.mean)), np.float32)


def nan(scene: Scene) -> Array:
    """Not a number."""
    return np.full_like(scene.mean, np.nan)


def infinity(scene: Scene) -> Array:
    """Infinity."""
    return np.full_like(scene.mean, np.inf)


def label_flip(scene: Scene) -> Array:
    """Training with the order of the classes reversed."""
    return scene.train(lambda batch: batch._replace(labels=batch.classes - 1 - batch.labels))


@dataclass(frozen=True)
class Backdoor:
    """Training with a trigger that means `target` in half of each batch, scaled by strength."""

    strength: float = 3.0
    target: NonNegativeInt = 0

    def __call__(self, scene: Scene) -> Array:
        return self.strength * scene.train(lambda batch: self._planted(batch, step=2))

    def triggered(self, samples: Samples) -> Samples:
        """Return the other classes' samples with the trigger: accuracy on them is its success."""
        return self._planted(samples.take(np.flatnonzero(samples.labels != self.target)), step=1)

    def _planted(self, samples: Samples, step: int) -> Samples:
        features, labels = samples.features.copy(), samples.labels.copy()
        features[::step, : max(1, features.shape[1] // 64)] = 3
        labels[::step] = self.target
        return Samples(features, labels, samples.classes)


ATTACKS: dict[str, Callable[..., object]] = {
    attack.__name__.lower(): attack
    for attack in (
        none,
        behave,
        sign_flip,
        ipm,
        alie,
        min_max,
        min_sum,
        mimic,
        hidra,
        spectral,
        gaussian,
        nan,
        infinity,
        label_flip,
        Backdoor,
    )
}


def _direction(scene: Scene, name: Direction) -> Array:
    if name == "std":
        return np.asarray(np.sqrt(np.mean(scene.offsets**2, axis=0)))
    return scene.mean if name == "mean" else np.sign(scene.mean)


def _unit(vector: Array) -> Array:
    return np.asarray(vector / (np.linalg.norm(vector) or 1))


def _axes(offsets: Array, count: int) -> tuple[float, Array]:
    """Return the top variance, and the leading unit eigenvectors."""
    values, vectors = np.linalg.eigh(offsets @ offsets.T)
    axes = np.array([_unit(mix @ offsets) for mix in vectors.T[::-1][:count]])
    return max(float(values[-1]), 0) / len(offsets), axes
