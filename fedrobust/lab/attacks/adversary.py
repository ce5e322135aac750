"""What can be added to any attack: a length, disguises, false counts and ids, and sleep."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from fedrobust.geometry import Array
from fedrobust.geometry.cloud import squared_lengths
from fedrobust.lab.attacks.scene import Scene, unit
from fedrobust.lab.attacks.untargeted import Attack, behave

_DISTANCES = (0.4, 1.0, 2.5)  # in honest radii
_BEYOND = 30.0
_REFINEMENT = 1.58


@dataclass(frozen=True)
class Adversary:
    """An attack, and the way it is carried out.

    Its push is its offset from the honest mean. Lengths are in honest radii.

    Attributes:
        noise: The length of the independent noise on each copy.
        search: Whether to rescale the attack's offset from the honest mean, each round, to whatever
            moves the real defence most.
        count: The sample count that each attacker claims. By default, the honest clients' largest.
        wake: The first round of the attack, from 0. Before it, the attackers behave.
        burst, period: From then on they attack for `burst` rounds in every `period`.
        stop: The first round in which they behave again, for good.
        distance: Rescales the push to this length.
        orthogonal: Whether to push only at right angles to the model's drift.
        spread: The length of noise that sums to zero over the attackers.
        wear: How much of one honest client's offset each adds. These too sum to zero.
        huddle: How far they move towards the honest clients who are most alike; 1 is all the way.
        turns, shift: They form `turns` groups. For `shift` rounds, one pushes for them all.
        fresh_ids: Whether they come under new ids in every round.
        lean: How far they move from the honest mean towards the reference; 1 is all the way.
    """

    attack: Attack
    noise: NonNegativeFloat = 0.0
    search: bool = False
    count: PositiveFloat | Literal["largest", "mean", "smallest"] | None = None
    wake: NonNegativeInt = 0
    burst: PositiveInt = 1
    period: PositiveInt = 1
    distance: PositiveFloat | None = None
    orthogonal: bool = False
    spread: NonNegativeFloat = 0.0
    wear: NonNegativeFloat = 0.0
    huddle: NonNegativeFloat = 0.0
    turns: PositiveInt = 1
    shift: PositiveInt = 1
    fresh_ids: bool = False
    lean: NonNegativeFloat = 0.0
    stop: PositiveInt | None = None

    def __post_init__(self) -> None:
        if self.stop is not None and self.stop <= self.wake:
            raise ValueError(f"stop = {self.stop} leaves no round to attack in after {self.wake}")

    def is_active(self, round: int) -> bool:
        """Whether they attack in that round."""
        has_stopped = self.stop is not None and round >= self.stop
        is_in_burst = round >= self.wake and (round - self.wake) % self.period < self.burst
        return is_in_burst and not has_stopped and self.attack is not behave

    def claim(self, counts: Array) -> float:
        """Return the count to send, given those that honest clients may."""
        named = {"largest": counts.max(), "mean": counts.mean(), "smallest": counts.min()}
        count = self.count or "largest"
        return float(named[count]) if isinstance(count, str) else count

    def forge(self, scene: Scene) -> Array:
        """Return the rows to send."""
        if not self.is_active(scene.round) and self.attack is not behave:
            return behave(scene)
        if not math.isfinite(np.square(scene.offsets).sum()):  # Training has diverged.
            return np.tile(scene.honest[0], (scene.attackers, 1))
        rows = np.asarray(self.attack(scene), scene.honest.dtype)
        if rows.ndim == 1:
            rows = np.tile(rows, (scene.attackers, 1))
        if rows.ndim != 2 or len(rows) > scene.attackers or rows.shape[1:] != scene.mean.shape:
            raise ValueError(
                f"the attack must return {len(scene.mean)} values, or at most {scene.attackers} "
                f"rows of them, but gave shape {rows.shape}"
            )
        if not len(rows):
            return rows
        rows = self._aimed(scene, rows)
        cover = self._cover(scene, len(rows))
        return _searched(scene, rows, cover) if self.search else rows + cover

    def _aimed(self, scene: Scene, rows: Array) -> Array:
        if not (self.orthogonal or self.distance or self.turns > 1):
            return rows
        pushes = rows - scene.mean
        if self.orthogonal:
            way = unit(scene.drift)
            pushes -= np.outer(pushes @ way, way)
        if self.distance:
            pushes = self.distance * _one_radius(scene, pushes)
        turns = min(self.turns, len(rows))
        is_on = np.arange(len(rows)) % turns == scene.round // self.shift % turns
        pushes *= (is_on / is_on.mean())[:, None]
        return np.asarray(scene.mean + pushes)

    def _cover(self, scene: Scene, size: int) -> Array:
        cover = np.zeros((size, len(scene.mean)), scene.honest.dtype)

        def noise(length: float) -> Array:
            each = length * scene.radius / math.sqrt(len(scene.mean))
            return each * scene.rng.standard_normal(cover.shape, np.float32)

        if self.wear:
            cover += self.wear * scene.offsets[np.arange(size) % len(scene.offsets)]
        if self.spread:
            cover += noise(self.spread)
        cover -= cover.mean(axis=0)
        if self.noise:
            cover += noise(self.noise)
        if self.huddle:
            cover += self.huddle * _core(scene)
        if self.lean and scene.reference is not None:
            cover += self.lean * (scene.reference - scene.mean)
        return cover


def _one_radius(scene: Scene, pushes: Array) -> Array:
    return pushes * (scene.radius / float(np.linalg.norm(pushes, axis=1).mean() or 1))


def _core(scene: Scene) -> Array:
    """Return the offset of the honest clients that a defence keeps beside the attackers."""
    center = np.zeros_like(scene.mean)
    for _ in range(3):
        order = np.argsort(squared_lengths(scene.offsets - center))
        center = scene.offsets[order[: max(len(order) - scene.attackers, 1)]].mean(axis=0)
    return center


def _searched(scene: Scene, rows: Array, cover: Array) -> Array:
    moves = _one_radius(scene, rows - scene.mean)
    start = scene.mean + cover
    harm: dict[float, float] = {}

    def best_after(*distances: float) -> float:
        for distance in distances:
            aggregate = scene.probe(start + distance * moves)
            harm[distance] = float(np.linalg.norm(aggregate - scene.mean))
        return max(harm, key=harm.__getitem__)

    near, middle, far = _DISTANCES
    best = best_after(near, middle, far)
    if best == far:
        best = best_after(_BEYOND)
    is_rising = best == near or (best == middle and harm[far] > harm[near])
    best = best_after(best * _REFINEMENT if is_rising else best / _REFINEMENT)
    return np.asarray(start + best * moves)
