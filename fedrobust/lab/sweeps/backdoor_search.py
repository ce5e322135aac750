"""The backdoors that an audit covers. All have one trigger's place, and one target."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import optuna

from fedrobust.lab.sweeps.search import Search

KINDS = ("backdoor", "learned", "pgd", "neurotoxin", "dba", "replacement")
_DISGUISES = ("none", "spread", "wear", "huddle", "turns", "wake")


class BackdoorSearch(Search):
    """Varies how a backdoor is trained, scaled and disguised.

    Args:
        planted: The backdoor whose options every attack keeps, as a scenario writes it.
        fits: Tells whether the scenario allows an attack.
    """

    def __init__(
        self, planted: dict[str, Any], fits: Callable[[dict[str, Any]], bool], **known: Any
    ) -> None:
        super().__init__(**known)
        self._planted = planted
        self._kinds: tuple[str, ...] = (planted["name"],)  # It defines what counts as success.
        if planted["name"] in KINDS:
            self._kinds = tuple(kind for kind in KINDS if fits(planted | {"name": kind}))
        self._openings = self._first_tries()

    def _first_tries(self) -> Iterator[dict[str, Any]]:
        """Yield each kind unscaled, then the first two at several lengths, then disguised."""
        plain = {"disguise": "none", "count": "largest", "share": 0.5, "fresh_ids": False}
        for kind in self._kinds:
            yield plain | {"name": kind, "is_rescaled": False, "strength": 1.0}
        for distance, kind in product((1.0, 0.5, 1.6, 4.0), self._kinds[:2]):
            yield plain | {"name": kind, "is_rescaled": True, "distance": distance}
        disguises = ({"disguise": "spread", "ratio": 0.5}, {"disguise": "wear", "wear": 1.0})
        for disguise, kind in product(disguises, self._kinds[:2]):
            yield plain | disguise | {"name": kind, "is_rescaled": True, "distance": 0.7}

    def _attack(self, trial: optuna.Trial) -> dict[str, Any]:
        choose = trial.suggest_categorical
        attack: dict[str, Any] = self._planted | {"name": choose("name", self._kinds)}
        if choose("is_rescaled", (False, True)):
            attack["distance"] = round(trial.suggest_float("distance", 0.1, 8, log=True), 2)
        else:
            attack["strength"] = round(trial.suggest_float("strength", 0.3, 30, log=True), 2)
        attack["share"] = round(trial.suggest_float("share", 0.1, 1), 2)
        if attack["name"] == "neurotoxin":
            attack["coordinates"] = round(trial.suggest_float("coordinates", 0.1, 0.99), 2)
        disguise = choose("disguise", _DISGUISES)
        has_set_times = "wake" in self._planted or "stop" in self._planted
        if not (disguise == "wake" and has_set_times):
            attack |= self._options(trial, disguise, attack.get("distance", 1.0))
        if choose("fresh_ids", (False, True)):
            attack["fresh_ids"] = True
        if self._counts_vary:
            attack["count"] = choose("count", ("largest", "mean"))
        return attack
