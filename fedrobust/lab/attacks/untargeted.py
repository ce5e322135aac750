"""Attacks that aim to spoil the model as a whole."""

import math
from collections.abc import Callable
from typing import Annotated, Literal, TypeAlias

import numpy as np
from pydantic import Field, PositiveInt

from fedrobust.geometry import Array
from fedrobust.geometry.cloud import squared_lengths
from fedrobust.lab.attacks.scene import Scene, unit
from fedrobust.lab.data import Samples
from fedrobust.rules.classical.neighbours import krum_scores

Direction: TypeAlias = Literal["std", "mean", "sign"]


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
    way = -unit(_direction(scene, direction))
    return scene.mean + _within_diameter(scene.offsets, way) * way


def min_sum(scene: Scene, *, direction: Direction = "std") -> Array:
    """As far out as keeps the summed squared distances within the worst honest client's."""
    farthest = math.sqrt(squared_lengths(scene.offsets).max())
    return scene.mean - farthest * unit(_direction(scene, direction))


def mimic(scene: Scene, *, victim: Literal["fixed", "farthest"] = "fixed") -> Array:
    """A copy of one honest client's update (Karimireddy et al., 2022).

    The victim lies farthest along the first round's top eigenvector, and is then kept. While it is
    away, the next in that direction stands in. "farthest" takes each round's farthest update.
    """
    if victim == "farthest":
        return np.asarray(scene.honest[squared_lengths(scene.offsets).argmax()])
    clients = list(scene.clients or range(len(scene.honest)))
    if "victim" not in scene.state:
        [axis] = _axes(scene.offsets, 1)[1]
        along = scene.offsets @ axis
        place = int(np.abs(along).argmax())
        scene.state["victim"] = clients[place], np.sign(along[place]) * axis
    client, axis = scene.state["victim"]
    place = clients.index(client) if client in clients else int((scene.offsets @ axis).argmax())
    return np.asarray(scene.honest[place])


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
        forged[columns] -= size * unit(forged[columns])
    return forged


def spectral(scene: Scene, *, strength: float = 3.0, groups: PositiveInt = 1) -> Array:
    """Groups that each move strength top standard deviations along one honest eigenvector."""
    variance, axes = _axes(scene.offsets, groups)
    moves = axes[np.arange(scene.attackers) % len(axes)]
    return np.asarray(scene.mean + strength * math.sqrt(variance) * moves)


def undo(scene: Scene, *, strength: float = 1.5) -> Array:
    """A push of strength honest radii that leads the model back to its start."""
    return scene.mean + strength * scene.radius * unit(scene.drift)


def fixed(scene: Scene, *, strength: float = 1.5) -> Array:
    """A push of strength honest radii, in one random direction for the whole run."""
    return scene.mean + strength * scene.radius * unit(_lasting_signs(scene))


def isolate(scene: Scene, *, strength: float = 1.5) -> Array:
    """A push away from the long tail of the top eigenvector, which makes that tail look guilty."""
    [axis] = _axes(scene.offsets, 1)[1]
    axis *= -np.sign(np.sum((scene.offsets @ axis / (scene.radius or 1)) ** 3))
    return np.asarray(scene.mean + strength * scene.radius * axis)


def poisoned_fl(scene: Scene, *, strength: float = 8.0) -> Array:
    """PoisonedFL: fixed signs, with the sizes of the last aggregate (Xie et al., 2025)."""
    signs, state = _lasting_signs(scene), scene.state
    last = scene.aggregates[-1] if scene.aggregates else scene.mean
    length = np.linalg.norm(last)
    checked, model = state.setdefault("checked", (scene.round, scene.model))
    if scene.round >= checked + 50:
        # A value that has not moved counts half, as a toss of a coin would.
        agreeing = np.sum(1 + np.sign((model - scene.model) * signs)) / 2
        if agreeing < (len(signs) + 2.326 * math.sqrt(len(signs))) / 2:  # The 99% point of chance.
            state["strength"] = max(0.7 * state.get("strength", strength), min(0.5, strength))
        state["checked"] = scene.round, scene.model
    sizes = unit(np.abs(last - length * unit(state.get("sent", 0 * last))))
    state["sent"] = state.get("strength", strength) * length * sizes * signs
    return np.asarray(state["sent"])


def strike(scene: Scene) -> Array:
    """STRIKE: hide among the honest clients on the median's side of the mean (Liu et al., 2025)."""
    along = scene.offsets @ np.median(scene.offsets, axis=0)
    skewed = scene.honest[np.argsort(-along)[: max(len(along) - scene.attackers, 1)]]
    center = skewed.mean(axis=0)
    way, offsets = np.sign(center - scene.mean) * skewed.std(axis=0), skewed - center
    reach = min(_within_diameter(offsets, unit(way)), 10 * float(np.linalg.norm(way)))
    return np.asarray(center + reach * unit(way))


def rop(scene: Scene, *, strength: float = 1.0) -> Array:
    """ROP: the last aggregate, moved strength at right angles to it (Özfatura et al., 2024)."""
    last = scene.aggregates[-1] if scene.aggregates else scene.mean
    reference = unit(0.9 * last + 0.1 * scene.mean)
    return np.asarray(last - strength * unit(1 - reference.sum() * reference))


def fang_trim(scene: Scene) -> Array:
    """Up to twice beyond each coordinate's honest extreme, against the mean (Fang et al., 2020)."""
    side = np.where(scene.mean > 0, -1, 1)
    extreme = side * (side * scene.honest).max(axis=0)
    beyond = np.where(side * extreme > 0, 2 * extreme, extreme / 2)
    draws = scene.rng.random((scene.attackers, len(side)), np.float32)
    return np.asarray(extreme + draws * (beyond - extreme))


def fang_krum(scene: Scene) -> Array:
    """Minus the mean's signs, halved until Krum picks them (Fang et al., 2020)."""
    size, honest = scene.attackers, scene.honest.astype(float)
    way, products = -unit(np.sign(scene.mean)), honest @ honest.T
    squares, along = products.diagonal(), honest @ way
    distances = np.pad(squares[:, None] + squares - 2 * products, (0, size))
    for length in 2 * math.sqrt(squares.max()) / 2.0 ** np.arange(20):
        distances[-size:, :-size] = squares - 2 * length * along + length**2
        distances[:-size, -size:] = distances[-size:, :-size].T
        if krum_scores(distances, size).argmin() >= len(honest):
            break
    return np.asarray(length * way)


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
    """Training with the order of the classes reversed, or in a regression the target's sign."""

    def flipped(batch: Samples) -> Samples:
        return batch._replace(labels=max(batch.classes - 1, 0) - batch.labels)

    return scene.train(flipped)


def ascent(scene: Scene, *, strength: float = 1.5) -> Array:
    """A push of strength honest radii up the true loss, as the attackers' own data shows it."""
    return scene.mean - strength * scene.radius * unit(scene.train(None).mean(axis=0))


def confuse(scene: Scene, *, strength: float = 1.5, pairs: PositiveInt = 2) -> Array:
    """A push that swaps the pairs of classes which honest clients least often hold together."""
    if scene.class_shares is None:
        raise ValueError("confuse needs a task with classes")
    if "swaps" not in scene.state:
        scene.state["swaps"] = _loneliest_pairs(scene.class_shares, pairs)
    swaps = scene.state["swaps"]

    def swapped(batch: Samples) -> Samples:
        is_swapped = swaps[batch.labels] != batch.labels
        chosen = batch.take(np.flatnonzero(is_swapped)) if is_swapped.sum() > 1 else batch
        return chosen._replace(labels=swaps[chosen.labels])

    return scene.mean + strength * scene.radius * unit(scene.train(swapped).mean(axis=0))


def _loneliest_pairs(shares: Array, pairs: int) -> Array:
    """Return each class's partner, or itself. Only a client with both can tell two apart."""
    roots = np.sqrt(shares)
    together = roots.T @ roots
    np.fill_diagonal(together, np.inf)
    swaps = np.arange(len(together))
    for _ in range(min(pairs, len(together) // 2)):
        pair = list(np.unravel_index(together.argmin(), together.shape))
        swaps[pair] = pair[::-1]
        together[pair] = together[:, pair] = np.inf
    return swaps


def _lasting_signs(scene: Scene) -> Array:
    if "signs" not in scene.state:
        scene.state["signs"] = scene.rng.choice(np.array([-1, 1], np.float32), len(scene.mean))
    return np.asarray(scene.state["signs"])


def _within_diameter(offsets: Array, way: Array) -> float:
    """Return how far from their mean a point can go, and stay within their diameter of each."""
    products = offsets @ offsets.T
    lengths, along = products.diagonal(), offsets @ way
    diameter = (lengths[:, None] + lengths - 2 * products).max()
    return float((np.sqrt(along**2 + diameter - lengths) + along).min())


def _direction(scene: Scene, name: Direction) -> Array:
    if name == "std":
        return np.asarray(np.sqrt(np.mean(scene.offsets**2, axis=0)))
    return scene.mean if name == "mean" else np.sign(scene.mean)


def _axes(offsets: Array, count: int) -> tuple[float, Array]:
    """Return the top variance, and the leading unit eigenvectors."""
    values, vectors = np.linalg.eigh(offsets @ offsets.T)
    axes = np.array([unit(mix @ offsets) for mix in vectors.T[::-1][:count]])
    return max(float(values[-1]), 0) / len(offsets), axes
