"""The backdoors that an audit covers. All have one target, and any trigger that the user named."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import optuna

from fedrobust.lab.attacks.triggers import TRIGGERS
from fedrobust.lab.sweeps.search import Search

KINDS = ("backdoor", "learned", "pgd", "neurotoxin", "dba", "replacement")
_DISGUISES = ("none", "spread", "wear", "huddle", "turns", "wake")
_PLAIN = {"disguise": "none", "count": "largest", "share": 0.5, "fresh_ids": False}


class BackdoorSearch(Search):
    """Varies how a backdoor is trained, scaled and disguised, and its trigger if it names none.

    Each trigger keeps its default size. A search would enlarge it until it hid the input, and then
    a model that was never attacked would give the target too.

    Args:
        planted: The backdoor whose options every attack keeps, as a scenario writes it.
        fits: Tells whether the scenario allows an attack.
    """

    seeks_backdoor = True

    def __init__(
        self, planted: dict[str, Any], fits: Callable[[dict[str, Any]], bool], **known: Any
    ) -> None:
        super().__init__(**known)
        self._planted = planted
        self._fits = fits
        self._kinds: tuple[str, ...] = (planted["name"],)  # It defines what counts as success.
        self._triggers = {"planted": planted}
        if planted["name"] in KINDS:
            self._kinds = tuple(kind for kind in KINDS if fits(planted | {"name": kind}))
            if "trigger" not in planted:
                self._triggers |= dict(self._built_in_triggers())
        self._openings = self._first_tries()

    def _built_in_triggers(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yield the name of each that suits the data, and the backdoor with it."""
        overlay = {"name": "overlay", "label": self._planted.get("target", 0)}
        for name in TRIGGERS:
            attack = self._planted | {"trigger": overlay if name == "overlay" else name}
            # Where a token fits, it is the default.
            if name != "token" and self._fits(attack | {"name": "backdoor"}):
                yield name, attack

    def _first_tries(self) -> Iterator[dict[str, Any]]:
        """Yield each trigger, and then the ways to plant the best so far."""
        if len(self._triggers) > 1:
            # At the honest updates' distance, a robust rule lets it in.
            hidden = _PLAIN | {"name": "backdoor", "is_rescaled": True, "distance": 1.0}
            for trigger in self._triggers:
                yield hidden | {"trigger": trigger}
        for way in self._ways():
            yield way | self._best_trigger()

    def _ways(self) -> Iterator[dict[str, Any]]:
        """Yield each kind unscaled, then the first two at several lengths, then disguised."""
        for kind in self._kinds:
            yield _PLAIN | {"name": kind, "is_rescaled": False, "strength": 1.0}
        for distance, kind in product((1.0, 0.5, 1.6, 4.0), self._kinds[:2]):
            yield _PLAIN | {"name": kind, "is_rescaled": True, "distance": distance}
        disguises = ({"disguise": "spread", "ratio": 0.5}, {"disguise": "wear", "wear": 1.0})
        for disguise, kind in product(disguises, self._kinds[:2]):
            yield _PLAIN | disguise | {"name": kind, "is_rescaled": True, "distance": 0.7}

    def _best_trigger(self) -> dict[str, Any]:
        worst = self._worst_kinds()
        if len(self._triggers) == 1 or not worst:
            return {}
        return {"trigger": worst[0].trial.params["trigger"]}

    def _inherited(self) -> dict[str, Any]:
        inherited = super()._inherited()
        return inherited | self._best_trigger() if "name" in inherited else inherited

    def worst(self, count: int) -> list[dict[str, Any]]:
        """Return the most harmful attacks, each with another trigger if those vary."""
        if len(self._triggers) == 1:
            return super().worst(count)
        worst = self._worst_of_each(lambda tried: repr(tried.attack.get("trigger")))
        return [tried.attack for tried in worst[:count]]

    def _attack(self, trial: optuna.Trial) -> dict[str, Any]:
        choose = trial.suggest_categorical
        attack: dict[str, Any] = self._planted | {"name": choose("name", self._kinds)}
        if len(self._triggers) > 1:
            triggered = self._triggers[choose("trigger", tuple(self._triggers))]
            attack = triggered | {"name": attack["name"]}
            if not self._fits(attack):  # A blur, for one, has no values to learn.
                attack["name"] = "backdoor"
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
