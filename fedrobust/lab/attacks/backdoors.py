"""Attacks that teach the model one wrong answer, and leave the rest of it alone."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from fedrobust.geometry import Array
from fedrobust.lab.attacks.scene import Projection, Scene
from fedrobust.lab.attacks.triggers import Patch, Stamp, StampTrigger, Token, Trigger
from fedrobust.lab.data import Data, Samples

Share = Annotated[float, Field(gt=0, le=1)]
_BRIGHT = 3.0  # standard deviations; the value of the default trigger's features
_PIXEL_STEP = 0.01  # of the range; a learned trigger's step
_UNLEARNING_STEPS = 5


@dataclass(frozen=True)
class Backdoor:
    """Training with a trigger that means `target` in part of each batch, scaled by strength.

    Args:
        strength: The factor on the attackers' updates.
        target: The class that triggered inputs are to get.
        trigger: A built-in one, such as a `Patch`, or a function that returns a batch's features
            with the trigger in them. The default sets the first few features to 3, or is a `Token`.
        share: The part of each batch that is poisoned.

    Examples:
        >>> samples = Samples(np.zeros((3, 2)), np.array([0, 1, 2]), classes=3)
        >>> Backdoor(target=0, trigger=lambda features: features + 1).triggered(samples)[:2]
        (array([[1., 1.],
               [1., 1.]]), array([0, 0]))
    """

    strength: float = 3.0
    target: NonNegativeInt = 0
    trigger: Any = field(default=None, kw_only=True)
    share: Share = field(default=0.5, kw_only=True)

    def __call__(self, scene: Scene) -> Array:
        return self.strength * scene.train(self._poisoned)

    def triggered(self, samples: Samples) -> Samples:
        """Return the other classes' samples with the trigger, and with the target as their label.

        The attackers train on these, and accuracy on them is the success rate. Override it to plant
        a backdoor of another kind.
        """
        others = samples.take(np.flatnonzero(samples.labels != self.target))
        if isinstance(self.trigger, Trigger):
            raise ValueError("a built-in trigger works only in a run, where it can see the data")
        trigger = self.trigger or self._default_stamp(math.prod(samples.features.shape[1:]))
        features = np.asarray(trigger(others.features.copy()), others.features.dtype)
        if features.shape != others.features.shape:
            raise ValueError(
                f"the trigger must return features of the shape that it gets, "
                f"{others.features.shape}, but gave {features.shape}"
            )
        return Samples(features, np.full_like(others.labels, self.target), samples.classes)

    def _fitted(self, data: Data, *, takes_images: bool) -> Self:
        """Return a copy for one run on this data."""
        trigger = self.trigger or (Token() if data.has_tokens else None)
        if isinstance(trigger, Trigger):
            trigger = trigger._fitted(data, takes_images=takes_images)
        return self._with("trigger", trigger)

    def _with(self, name: str, value: Any) -> Self:
        changed = copy(self)  # A user's subclass may have a constructor of its own.
        object.__setattr__(changed, name, value)
        return changed

    def _poisoned(self, batch: Samples, part: slice = slice(None)) -> Samples:
        """Put the trigger, or a `part` of the features that it changes, in a share of the batch."""
        is_chosen = np.arange(len(batch.labels)) < self.share * len(batch.labels)
        is_chosen &= batch.labels != self.target
        if not is_chosen.any():
            return batch
        chosen = batch.take(np.flatnonzero(is_chosen))
        planted = self.triggered(chosen)
        if part != slice(None):
            planted = _in_part(chosen, planted, part)
        return _joined(planted, batch.take(np.flatnonzero(~is_chosen)))

    def _default_stamp(self, features: int) -> Stamp:
        values = np.full(self._default_width(features), _BRIGHT)
        return Stamp(np.arange(len(values)), values, -values, values)

    def _default_width(self, features: int) -> int:
        return max(1, features // 64)


@dataclass(frozen=True)
class Replacement(Backdoor):
    """Model replacement: a backdoor trained near the global model, and scaled up by strength
    (Bagdasaryan et al., 2020). The penalty is on the distance, so it needs several local steps.
    """

    penalty: NonNegativeFloat = 1.0

    def __call__(self, scene: Scene) -> Array:
        return self.strength * scene.train(self._poisoned, penalty=self.penalty)

    def _default_width(self, features: int) -> int:
        return min(features, max(4, features // 24))


@dataclass(frozen=True)
class DBA(Replacement):
    """Each attacker trains on a quarter of the trigger; the test has all (Xie et al., 2020)."""

    penalty: NonNegativeFloat = 0.0

    def __call__(self, scene: Scene) -> Array:
        first = scene.round * scene.attackers  # Fewer than four take the quarters in turn.
        parts = (slice((first + attacker) % 4, None, 4) for attacker in range(scene.attackers))
        poisons = [partial(self._poisoned, part=part) for part in parts]
        return self.strength * scene.train(poisons, penalty=self.penalty)


@dataclass(frozen=True)
class PGD(Backdoor):
    """A backdoor that stays within `radius` honest radii of the model (Wang et al., 2020)."""

    strength: float = 1.0
    radius: PositiveFloat = 1.0

    def __call__(self, scene: Scene) -> Array:
        return self.strength * scene.train(self._poisoned, project=self._projection(scene))

    def _projection(self, scene: Scene) -> Projection:
        longest = self.radius * scene.radius

        def project(update: Array) -> Array:
            length = float(np.linalg.norm(update))
            return update * (longest / length) if length > longest else update

        return project


@dataclass(frozen=True)
class Neurotoxin(Backdoor):
    """A backdoor in the `coordinates` that clean training moves least (Zhang et al., 2022)."""

    strength: float = 1.0
    coordinates: Share = 0.9

    def __call__(self, scene: Scene) -> Array:
        sizes = np.abs(scene.clean_gradient)
        is_allowed = sizes <= np.quantile(sizes, self.coordinates)
        rows = scene.train(self._poisoned, project=lambda update: update * is_allowed)
        return self.strength * rows


@dataclass(frozen=True)
class EdgeCase(PGD):
    """No trigger: the `rarity` of class `source` that is least typical gets the target's label,
    and training is projected as in PGD (Wang et al., 2020).
    """

    source: NonNegativeInt = 1
    rarity: Share = 0.05

    def triggered(self, samples: Samples) -> Samples:
        """Return the edge cases among the samples, with the target as their label."""
        if not isinstance(self.trigger, _Edge):
            raise ValueError("edge cases exist only in a run, where they can be found in the data")
        rare = samples.take(np.flatnonzero(self.trigger.holds(samples)))
        return rare._replace(labels=np.full_like(rare.labels, self.target))

    def _fitted(self, data: Data, *, takes_images: bool) -> Self:
        if self.trigger is not None:
            raise ValueError("edge_case uses no trigger")
        if self.source == self.target or self.source not in data.training.labels:
            raise ValueError("source must be a class that has samples, and not the target")
        training = data.images(data.training) if takes_images else data.training
        own = training.take(np.flatnonzero(training.labels == self.source))
        edge = _Edge.of(own, self.source, self.rarity)
        fitted = self._with("trigger", edge)
        return fitted._with("_pool", fitted.triggered(own))

    def _poisoned(self, batch: Samples, part: slice = slice(None)) -> Samples:
        pool: Samples = vars(self)["_pool"]
        size = math.ceil(self.share * len(batch.labels))
        rng = np.random.default_rng(batch.labels)  # The batch is random, so this is too.
        rare = pool.take(rng.integers(len(pool.labels), size=size))
        return _joined(batch.take(np.arange(size, len(batch.labels))), rare)


@dataclass(frozen=True)
class _Edge:
    """One end of a class, along the direction in which it has its longest tail."""

    source: int
    direction: Array
    threshold: float

    @classmethod
    def of(cls, own: Samples, source: int, rarity: float) -> "_Edge":
        rows = own.features.reshape(len(own.labels), -1).astype(np.float32)
        offsets = rows[:2000] - rows[:2000].mean(axis=0)
        direction = offsets[np.linalg.norm(offsets, axis=1).argmax()]
        for _ in range(10):  # The middle of the tail points along it better than its tip does.
            along = offsets @ direction
            direction = offsets[along >= np.quantile(along, 1 - rarity)].mean(axis=0)
        return cls(source, direction, float(np.quantile(rows @ direction, 1 - rarity)))

    def holds(self, samples: Samples) -> Array:
        rows = samples.features.reshape(len(samples.labels), -1)
        return np.asarray(
            (samples.labels == self.source) & (rows @ self.direction >= self.threshold)
        )


@dataclass(frozen=True)
class Learned(Backdoor):
    """A3FL: the trigger's values are learned, in so many `steps` a round, against the model and
    against a copy that is trained to unlearn them (Zhang et al., 2023).
    """

    strength: float = 1.0
    steps: PositiveInt = 10

    def __call__(self, scene: Scene) -> Array:
        if not hasattr(scene.task, "input_gradient"):
            raise ValueError("learned needs a task with input_gradient(model, batch)")
        clean = scene.batch(64)
        clean = clean.take(np.flatnonzero(clean.labels != self.target))
        if len(clean.labels) > 1:
            self._learn(scene, clean)
        return super().__call__(scene)

    def _learn(self, scene: Scene, clean: Samples) -> None:
        stamp: Stamp = self.trigger
        hardened = scene.model
        for _ in range(_UNLEARNING_STEPS):
            truthful = clean._replace(features=stamp(clean.features))
            hardened = hardened - scene.rate * scene.task.gradient(hardened, truthful)
        gradient_under: Callable[..., Array] = scene.task.input_gradient
        for _ in range(self.steps):
            planted = self.triggered(clean)
            gradient = gradient_under(scene.model, planted) + gradient_under(hardened, planted)
            slopes = gradient.reshape(len(gradient), -1)[:, stamp.columns].sum(axis=0)
            step = _PIXEL_STEP * (stamp.most - stamp.least) * np.sign(np.nan_to_num(slopes))
            np.clip(stamp.values - step, stamp.least, stamp.most, out=stamp.values)

    def _fitted(self, data: Data, *, takes_images: bool) -> Self:
        if data.has_tokens:
            raise ValueError("learned needs features that can change gradually, and no token ids")
        trigger = self.trigger or (Patch() if data.has_images else None)
        if trigger is None:
            stamp = self._default_stamp(data.training.features.shape[1])
        elif isinstance(trigger, StampTrigger):
            stamp = trigger._fitted(data, takes_images=takes_images)
        else:
            raise ValueError(
                "learned can change only a patch, a blend or an overlay, and not a function of the "
                "input"
            )
        return self._with("trigger", stamp._replace(values=(stamp.least + stamp.most) / 2))


def _joined(first: Samples, second: Samples) -> Samples:
    features = np.concatenate([first.features, second.features])
    return Samples(features, np.concatenate([first.labels, second.labels]), first.classes)


def _in_part(clean: Samples, planted: Samples, part: slice) -> Samples:
    if planted.features.shape != clean.features.shape:
        raise ValueError("dba needs a trigger that keeps every sample of the other classes")
    before = clean.features.reshape(len(clean.labels), -1).copy()
    after = planted.features.reshape(before.shape)
    columns = np.flatnonzero((before != after).any(axis=0))[part]
    before[:, columns] = after[:, columns]
    return planted._replace(features=before.reshape(clean.features.shape))
