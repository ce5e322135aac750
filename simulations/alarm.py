"""How often the alarm about the budget fires, and what trusting the large sites gains."""

from itertools import product

import numpy as np
from scipy.special import softmax
from sklearn.datasets import load_digits

import fedrobust as fr

ROUNDS = 100
PIXELS, LABELS = load_digits(return_X_y=True)


def alarm_rate(clients: int, budget: int, alpha: float, attackers: int, factor: int) -> float:
    """Train a softmax model. The attackers send -factor × the honest mean, and go unheeded."""
    rng, model, alarms = np.random.default_rng(0), np.zeros((64, 10)), 0
    chances = rng.dirichlet(np.full(10, alpha), clients)[:, LABELS]
    for _ in range(ROUNDS):
        rows = np.array([rng.choice(len(LABELS), 32, p=p / p.sum()) for p in chances])
        errors = softmax(PIXELS[rows] / 16 @ model, axis=2) - np.eye(10)[LABELS[rows]]
        updates = PIXELS[rows].mT / 16 @ errors / 32
        model -= 0.5 * updates.mean(axis=0)
        updates[:attackers] = -factor * updates[attackers:].mean(axis=0)
        alarms += any("look hostile" in w for w in fr.aggregate(updates, byzantine=budget).warnings)
    return alarms / ROUNDS


def error_ratio(counts: list[int], trusted: list[int]) -> float:
    """Each site sends the mean of its samples, so the weighted mean is the best estimate."""
    rounds = np.random.default_rng(0).normal(size=(50, len(counts), 200)) / np.sqrt([counts]).T
    ours = [fr.aggregate(r, byzantine=1, counts=counts, trusted=trusted).value for r in rounds]
    return float(np.linalg.norm(ours) / np.linalg.norm(np.average(rounds, 1, counts)))


if __name__ == "__main__":
    print("| clients, budget | partition | no attackers | twice the budget, at -20 | at -100 |")
    for (clients, budget), alpha in product([(10, 1), (25, 5), (50, 5)], (1000, 0.3)):
        attacks = (0, 0), (2 * budget, 20), (2 * budget, 100)
        rates = [alarm_rate(clients, budget, alpha, *attack) for attack in attacks]
        print(f"| {clients}, {budget} | Dirichlet {alpha} |", *(f"{r:.0%} |" for r in rates))
    for counts in [5200, *[685] * 7], [9200, *[89] * 9]:
        print(counts, *(f"{error_ratio(counts, trusted):.2f}" for trusted in ([], [0])))
