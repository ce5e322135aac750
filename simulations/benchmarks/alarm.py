"""How often the alarm about the budget fires, and what trusting the large sites gains."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.special import softmax
from sklearn.datasets import load_digits

import fedrobust as fr
from simulations.benchmarks.cohorts import Array

ROUNDS = 200
COHORTS = [(10, 1), (30, 3), (50, 5), (25, 5)]  # clients and budget
PIXELS, LABELS = load_digits(return_X_y=True)


def gradients(alpha: float, clients: int, rng: np.random.Generator) -> Iterator[Array]:
    """Yield each round's gradients of a softmax model that the clients' mean trains."""
    model = np.zeros((64, 10))
    for round in range(ROUNDS):
        if round % 50 == 0:  # One partition alone might be lucky.
            chances = rng.dirichlet(np.full(10, alpha), clients)[:, LABELS]
        rows = np.array([rng.choice(len(LABELS), 32, p=p / p.sum()) for p in chances])
        errors = softmax(PIXELS[rows] / 16 @ model, axis=2) - np.eye(10)[LABELS[rows]]
        updates = PIXELS[rows].mT / 16 @ errors / 32
        model -= 0.5 * updates.mean(axis=0)
        yield updates.reshape(clients, -1)


def noise(dimension: int, clients: int, rng: np.random.Generator) -> Iterator[Array]:
    for _ in range(ROUNDS):
        yield 1 + rng.standard_normal((clients, dimension))


SOURCES: dict[str, Callable[[int, np.random.Generator], Iterator[Array]]] = {
    "digits, IID": partial(gradients, 1000),
    "digits, Dirichlet 0.3": partial(gradients, 0.3),
    "digits, Dirichlet 0.1": partial(gradients, 0.1),
    "Gaussian, d = 500": partial(noise, 500),
    "Gaussian, d = 3": partial(noise, 3),
}


def no_attack(updates: Array, budget: int, rng: np.random.Generator) -> None:
    pass


def gross(updates: Array, budget: int, rng: np.random.Generator) -> None:
    """Twice the budget send -20 times the honest mean."""
    updates[: 2 * budget] = -20 * updates[2 * budget :].mean(axis=0)


def together(updates: Array, budget: int, rng: np.random.Generator) -> None:
    """A third of the clients move 3 radii in one direction, and keep their own noise."""
    attackers = len(updates) // 3
    honest = updates[attackers:]
    radius = np.sqrt(honest.var(axis=0).sum())
    way = rng.standard_normal(updates.shape[1])
    updates[:attackers] += 3 * radius * way / np.linalg.norm(way)


def alarm_rate(source: str, attack: Callable[..., None], clients: int, budget: int) -> float:
    rng = np.random.default_rng(0)
    alarms = 0
    for updates in SOURCES[source](clients, rng):
        attack(updates, budget, rng)
        said = fr.aggregate(updates, byzantine=budget).warnings
        alarms += any(warning.code == "over_budget" for warning in said)
    return alarms / ROUNDS


def error_ratio(counts: list[int], trusted: list[int]) -> float:
    """Each site sends the mean of its samples, so the weighted mean is the best estimate."""
    rounds = np.random.default_rng(0).normal(size=(50, len(counts), 200)) / np.sqrt([counts]).T
    ours = [fr.aggregate(r, byzantine=1, counts=counts, trusted=trusted).value for r in rounds]
    return float(np.linalg.norm(ours) / np.linalg.norm(np.average(rounds, 1, counts)))


if __name__ == "__main__":
    print("| honest updates | no attackers | twice the budget, gross | a third, together |")
    for source in SOURCES:
        cells = []
        # A budget of 5 removes a third of 25 clients, so nothing is left to warn of.
        for attack, cohorts in (no_attack, COHORTS), (gross, COHORTS), (together, COHORTS[:3]):
            rates = [alarm_rate(source, attack, *cohort) for cohort in cohorts]
            cells.append(f"{min(rates):.1%} to {max(rates):.1%} |")
        print(f"| {source} |", *cells, flush=True)
    for counts in [5200, *[685] * 7], [9200, *[89] * 9]:
        print(counts, *(f"{error_ratio(counts, trusted):.2f}" for trusted in ([], [0])))
