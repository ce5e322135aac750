"""What colluding clients send once they have seen the round's honest updates."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from fedrobust.geometry import Array

Attack: TypeAlias = Callable[[Array, int], Array]

_IPM_STRENGTH = 20.0
_ALIE_STRENGTH = 1.5


def none(honest: Array, attackers: int) -> Array:
    """Nothing."""
    return honest[:0]


def sign_flip(honest: Array, attackers: int) -> Array:
    """Minus the honest mean."""
    return np.tile(-honest.mean(axis=0), (attackers, 1))


def ipm(honest: Array, attackers: int) -> Array:
    """Inner product manipulation: a large negative multiple of the honest mean."""
    return _IPM_STRENGTH * sign_flip(honest, attackers)


def alie(honest: Array, attackers: int) -> Array:
    """A little is enough: the honest mean, shifted by its spread in every coordinate."""
    return np.tile(honest.mean(axis=0) + _ALIE_STRENGTH * honest.std(axis=0), (attackers, 1))


def nan(honest: Array, attackers: int) -> Array:
    """Not a number."""
    return np.full((attackers, honest.shape[1]), np.nan, honest.dtype)


ATTACKS: dict[str, Attack] = {a.__name__: a for a in (none, sign_flip, ipm, alie, nan)}
