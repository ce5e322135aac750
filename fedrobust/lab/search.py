"""The family of attacks that an audit covers, and the search through it for one rule."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import optuna

DIRECTIONS = (
    "undo",
    "ipm",
    "alie",
    "isolate",
    "fixed",
    "mimic",
    "strike",
    "poisoned_fl",
    "rop",
    "fang_trim",
    "fang_krum",
    "label_flip",
)
_DISGUISES = ("none", "spread", "wear", "huddle", "turns", "orthogonal", "noise", "wake")
_COUNTS = ("largest", "mean", "smallest")
# A line search costs several runs' time, so it has no switch that would be on in half of them.
_EXTRAS = (*_DISGUISES, "search")
_LENGTHS = {"spread": 5.0, "wear": 1.5, "huddle": 1.5, "noise": 2.0}


def _openings() -> Iterator[dict[str, Any]]:
    """Yield each direction as it was published, then the two that last under each disguise."""
    plain = {"extra": "none", "count": "largest", "fresh_ids": False}
    for name in DIRECTIONS:
        yield plain | {"name": name, "disguise": "none", "is_rescaled": False}
    for distance, disguise, name in product((2.0, 1.0), _DISGUISES[:6], DIRECTIONS[:2]):
        sizes = {"distance": distance, "spread": 1.5 * distance, "wear": 1.0, "huddle": 1.0}
        yield plain | sizes | {"name": name, "disguise": disguise, "is_rescaled": True}


class Search:
    """Proposes attacks by Optuna's TPE. The same scores always bring the same proposals."""

    def __init__(self, *, rounds: int, counts_vary: bool) -> None:
        self._rounds, self._counts_vary = rounds, counts_vary
        self._trials: list[optuna.Trial] = []
        self.scores: list[tuple[float, dict[str, Any]]] = []
        sampler = optuna.samplers.TPESampler(seed=0, n_startup_trials=0, multivariate=False)
        verbosity = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(optuna.logging.WARNING)  # It would announce every study.
        self._study = optuna.create_study(sampler=sampler)
        optuna.logging.set_verbosity(verbosity)
        for opening in _openings():
            self._study.enqueue_trial(opening)

    def propose(self) -> dict[str, Any]:
        """Return the next attack, as a scenario writes it."""
        trial = self._study.ask()
        self._trials.append(trial)
        choose = trial.suggest_categorical
        attack: dict[str, Any] = {"name": choose("name", DIRECTIONS)}
        if choose("is_rescaled", (False, True)):
            attack["distance"] = round(trial.suggest_float("distance", 0.3, 8, log=True), 2)
        for disguise in choose("disguise", _DISGUISES), choose("extra", _EXTRAS):
            attack |= self._options(trial, disguise)
        if choose("fresh_ids", (False, True)):
            attack["fresh_ids"] = True
        if self._counts_vary:
            attack["count"] = choose("count", _COUNTS)
        return attack

    def _options(self, trial: optuna.Trial, disguise: str) -> dict[str, Any]:
        if disguise in _LENGTHS:
            return {disguise: round(trial.suggest_float(disguise, 0, _LENGTHS[disguise]), 2)}
        if disguise == "turns":
            shift = trial.suggest_int("shift", 1, max(self._rounds // 4, 1), log=True)
            return {"turns": trial.suggest_int("turns", 2, 5), "shift": shift}
        if disguise == "wake":
            return {"wake": int(self._rounds * trial.suggest_float("wake", 0, 0.95))}
        return {} if disguise == "none" else {disguise: True}

    def tell(self, attack: dict[str, Any], merit: float) -> None:
        """Record how well training went under the oldest proposal that has no score yet."""
        self._study.tell(self._trials[len(self.scores)], merit)
        self.scores.append((merit, attack))

    def worst(self, count: int) -> list[dict[str, Any]]:
        """Return the most harmful attacks, each in another direction."""
        by_direction: dict[str, dict[str, Any]] = {}
        for _, attack in sorted(self.scores, key=lambda score: score[0]):
            by_direction.setdefault(attack["name"], attack)
        return list(by_direction.values())[:count]
