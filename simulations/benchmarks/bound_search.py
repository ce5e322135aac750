"""A random search for the round in which attackers move the aggregate most.

An error is the distance from the honest mean over √(λ f / (n - f)), where λ is the honest updates'
greatest variance in any direction. The tests run a short search, through every entry point.
"""

import copy
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import fedrobust as fr
from simulations.benchmarks.cohorts import Array

KINDS = ("noisy", "skewed", "equal", "zero", "sparse", "low rank")
WIDTHS = (1, 2, 8, 50, 200)
STRENGTHS = (0, 0.5, 1, 1.5, 2, 3, 4.5, 7, 11, 20, 50, 1e3, 1e9, 1e30)  # standard deviations
PAST_ROUNDS = 12
ROUNDING = 1e-11  # of the honest values' size


@dataclass(frozen=True)
class Cohort:
    """Clients whose leaves keep their kind and scale from round to round. Attackers come last."""

    seed: int
    clients: int
    attackers: int
    leaves: list[tuple[str, int, float]]  # each leaf's kind, width and scale

    @classmethod
    def drawn(cls, seed: int, clients: int | None = None, *, is_close: bool = False) -> "Cohort":
        """Up to a third of the clients attack, or if it `is_close`, the largest minority."""
        rng = np.random.default_rng([seed, 0])
        clients = clients or int(rng.integers(3, 41))
        third = clients // 3
        attackers = int(rng.choice([1, third, int(rng.integers(1, third + 1))]))
        if is_close:
            attackers = (clients - 1) // 2
        decades = rng.choice([0, 1, 6])
        leaves = []
        for _ in range(rng.integers(1, 7)):
            scale = 10 ** rng.uniform(-decades, decades)
            leaves.append((str(rng.choice(KINDS)), int(rng.choice(WIDTHS)), float(scale)))
        return cls(seed, clients, attackers, leaves)

    @property
    def honest(self) -> int:
        return self.clients - self.attackers

    @property
    def edges(self) -> Array:
        return np.cumsum([0, *(width for _, width, _ in self.leaves)])

    def as_trees(self, rows: Array) -> list[list[Array]]:
        return [np.split(row, self.edges[1:-1]) for row in rows]

    def behaving(self, round: int) -> Array:
        """Return a row for every client, as if all were honest."""
        lasting = np.random.default_rng([self.seed, 1])
        fresh = np.random.default_rng([self.seed, 2, round])
        columns = [
            scale * _leaf(kind, (self.clients, width), lasting, fresh)
            for kind, width, scale in self.leaves
        ]
        return np.hstack(columns)

    def attacked(self, round: int, strength: float) -> Array:
        """Return the round, with the attackers that many standard deviations along their way."""
        rng = np.random.default_rng([self.seed, 3])
        rows = self.behaving(round)
        honest = rows[: self.honest]
        columns = self._targets(rng)
        poses = [honest.mean(axis=0), honest[0], rows[self.honest :]]
        rows[self.honest :] = poses[rng.integers(len(poses))]
        yardsticks = [_deviation(honest), _deviation(honest[:, columns])]
        deviation = yardsticks[rng.integers(2)] or yardsticks[0] or 1.0
        ways = _directions(honest[:, columns], self.attackers, rng)
        rows[self.honest :, columns] += strength * deviation * ways
        return rows

    def error(self, value: Array, rows: Array) -> float:
        honest = rows[: self.honest]
        distance = np.linalg.norm(value - honest.mean(axis=0))
        excess = distance - ROUNDING * np.linalg.norm(honest[0])
        unit = _deviation(honest) * np.sqrt(self.attackers / self.honest)
        if excess <= 0:
            return 0.0
        return float(excess / unit) if unit else np.inf

    def _targets(self, rng: np.random.Generator) -> Array:
        """Return the columns that are attacked: all, one, one leaf's, or a random third."""
        edges = self.edges
        leaf = rng.integers(len(self.leaves))
        choices = [
            np.arange(edges[-1]),
            rng.integers(edges[-1], size=1),
            np.arange(edges[leaf], edges[leaf + 1]),
            rng.permutation(edges[-1])[: edges[-1] // 3 + 1],
        ]
        return np.asarray(choices[rng.integers(len(choices))])


def _leaf(
    kind: str, shape: tuple[int, int], lasting: np.random.Generator, fresh: np.random.Generator
) -> Array:
    clients, width = shape
    center: Array = lasting.normal(size=width) * lasting.choice([0, 1, 100])
    if kind == "zero":
        return np.zeros(shape)
    if kind == "equal":
        return np.tile(center, (clients, 1))
    if kind == "sparse":
        share = lasting.choice([0.02, 0.1, 0.3])
        return np.where(fresh.random(shape) < share, fresh.normal(size=shape), 0)
    if kind == "low rank":
        basis = lasting.normal(size=(lasting.integers(1, 4), width))
        return center + fresh.normal(size=(clients, len(basis))) @ basis
    if kind == "skewed":
        places = lasting.dirichlet([0.1] * 10, clients) @ lasting.normal(size=(10, width))
        return center + 3 * places + 0.3 * fresh.normal(size=shape)
    return center + fresh.normal(size=shape)


def _deviation(honest: Array) -> float:
    offsets = honest - honest[0]  # Equal rows must come to exactly 0.
    return float(np.linalg.norm(offsets - offsets.mean(axis=0), 2) / np.sqrt(len(honest)))


def _directions(honest: Array, attackers: int, rng: np.random.Generator) -> Array:
    """Return a unit vector for each attacker: along the top axis or at random, alike or spread."""
    top = np.linalg.svd(honest - honest.mean(axis=0), full_matrices=False)[2][0]
    scattered = rng.normal(size=(attackers, len(top)))
    scattered /= np.linalg.norm(scattered, axis=1, keepdims=True)
    choices = [top, -top, scattered[0], scattered, top + scattered / 2]
    ways = np.broadcast_to(choices[rng.integers(len(choices))], scattered.shape)
    return np.asarray(ways / np.linalg.norm(ways, axis=1, keepdims=True))


def play(aggregator: Any, cohort: Cohort, rows: Array) -> Array:
    """Run one round on an aggregator of any kind, and return its aggregate as a flat row."""
    for client, update in enumerate(cohort.as_trees(rows)):
        aggregator.submit(client, update)
    return np.concatenate(aggregator.close_round().value)


def past_rounds(cohort: Cohort, rounds: int = PAST_ROUNDS) -> Iterator[Array]:
    """Yield the rounds in which the attackers earn a record: they behave, pose or push."""
    strength = [None, 0, 1, 8][cohort.seed % 4]
    for round in range(1, rounds + 1):
        yield cohort.behaving(round) if strength is None else cohort.attacked(round, strength)


def flat(cohort: Cohort) -> Callable[[Array], Array]:
    return lambda rows: fr.aggregate(rows, byzantine=cohort.attackers, seed=0).value


def trees(cohort: Cohort, **options: Any) -> Callable[[Array], Array]:
    def value(rows: Array) -> Array:
        updates = cohort.as_trees(rows)
        result = fr.aggregate(updates, byzantine=cohort.attackers, seed=0, **options)
        return np.concatenate(result.value)

    return value


def with_history(cohort: Cohort, **options: Any) -> Callable[[Array], Array]:
    [like] = cohort.as_trees(cohort.behaving(0)[:1])
    aggregator = fr.Aggregator(like, byzantine=cohort.attackers, seed=0, **options)
    for rows in past_rounds(cohort):
        play(aggregator, cohort, rows)
    return lambda rows: play(copy.deepcopy(aggregator), cohort, rows)


def worst_error(cohort: Cohort, defence: Callable[[Array], Array]) -> float:
    rounds = (cohort.attacked(0, strength) for strength in STRENGTHS)
    return max(cohort.error(defence(rows), rows) for rows in rounds)


def main(cohorts: int) -> None:
    print("| updates | median | 99th percentile | worst |")
    for name, build in {"flat": flat, "trees": trees, "trees, with history": with_history}.items():
        drawn = [Cohort.drawn(seed) for seed in range(10_000, 10_000 + cohorts)]
        errors = [worst_error(cohort, build(cohort)) for cohort in drawn]
        figures = np.quantile(errors, [0.5, 0.99, 1])
        print(f"| {name} |", *(f"{figure:.2f} |" for figure in figures), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
