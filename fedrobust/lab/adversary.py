"""What can be added to any attack: noise, a line search, false counts, and sleep."""

import math
from dataclasses import dataclass

import numpy as np
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from fedrobust.geometry import Array
from fedrobust.lab.attacks import Attack, Scene, behave

_DISTANCES = (0.4, 1.0, 2.5)  # in honest radii
_BEYOND = 30.0
_REFINEMENT = 1.58


@dataclass(frozen=True)
class Adversary:
    """An attack, and the way it is carried out.

    Attributes:
        noise: The length of the independent noise on each copy, in honest radii.
        search: Whether to rescale the attack's offset from the honest mean, each round, to whatever
            moves the real defence most.
        count: The sample count that each attacker claims. By default, the honest clients' greatest.
        wake: The first round of the attack, from 0. Before it, the attackers behave.
        burst, period: From then on they attack for `burst` rounds in every `period`.
    """

    attack: Attack
    noise: NonNegativeFloat = 0.0
    search: bool = False
    count: PositiveFloat | None = None
    wake: NonNegativeInt = 0
    burst: PositiveInt = 1
    period: PositiveInt = 1

    def forge(self, scene: Scene) -> Array:
        """Return the rows to send."""
        if scene.round < self.wake or (scene.round - self.wake) % self.period >= self.burst:
            return behave(scene)
        rows = np.asarray(self.attack(scene), scene.honest.dtype)
        if rows.ndim == 1:
            rows = np.tile(rows, (scene.attackers, 1))
        if rows.ndim != 2 or len(rows) > scene.attackers or rows.shape[1:] != scene.mean.shape:
            raise ValueError(
                f"the attack must return {len(scene.mean)} values, or at most {scene.attackers} "
                f"rows of them, but gave shape {rows.shape}"
            )
        noise: Array | float = 0.0
        if self.noise:
            size = self.noise * scene.radius / math.sqrt(rows.shape[1])
            noise = size * scene.rng.standard_normal(rows.shape, np.float32)
        return _searched(scene, rows, noise) if self.search and len(rows) else rows + noise


def _searched(scene: Scene, rows: Array, noise: Array | float) -> Array:
    offsets = rows - scene.mean
    moves = offsets * (scene.radius / float(np.linalg.norm(offsets, axis=1).mean() or 1))
    start = scene.mean + noise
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
    return np.asarray(start + best_after(best * _REFINEMENT ** (1 if is_rising else -1)) * moves)
