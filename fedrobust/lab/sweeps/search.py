"""The family of attacks that an audit covers, and the search through it for one rule."""

import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import chain, product
from typing import Any, NamedTuple, Self

import optuna

from fedrobust.lab.attacks import Range

DIRECTIONS = (
    "undo",
    "ipm",
    "alie",
    "isolate",
    "fixed",
    "min_max",
    "mimic",
    "strike",
    "poisoned_fl",
    "rop",
    "fang_trim",
    "fang_krum",
    "label_flip",
    "ascent",
    "confuse",
)
_STRONGEST = ("undo", "ipm", "ascent")
_SWAYING = ("rop", "alie")  # They do their harm late, at a distance that depends on the rule.
_VICTIMS = ("fixed", "farthest")
_KEPT_OF = 3  # One attack in so many goes on from its short run.
_DISGUISES = ("none", "spread", "wear", "huddle", "turns", "orthogonal", "noise", "wake")
_COUNTS = ("largest", "mean", "smallest")
# A line search costs several runs' time, so it has no switch that would be on in half of them.
_EXTRAS = (*_DISGUISES, "search")
_LENGTHS = {"wear": 1.5, "huddle": 1.5, "noise": 2.0}
_LEANINGS = ((1.0, 0.4), (2.0, 0.7), (3.0, 0.3))  # each with a distance
_PLAIN = {"extra": "none", "count": "largest", "fresh_ids": False, "lean": 0.0, "victim": "fixed"}
_KIND = ("name", "victim", "disguise", "extra", "fresh_ids", "count")
_SIZES = ("is_rescaled", "distance", "ratio", "wear", "huddle", "count", "lean")
# In turn: which of the best kinds of attack to start from, and what to keep of it.
_REFINEMENTS = (
    (0, _KIND),
    (1, _KIND),
    (0, ("name", "disguise", *_SIZES)),
    (0, ("disguise", "extra", *_SIZES)),
    (0, (*_KIND, "ratio")),
    (2, _KIND),
    (0, (*_KIND, "distance")),
    (0, ()),
)


class OwnAttack(NamedTuple):
    """A user's attack: its name and `fixed` options, and the `ranges` of the others."""

    fixed: dict[str, Any]
    ranges: dict[str, Range]


def _is_whole(span: Range) -> bool:
    return isinstance(span.low, int) and isinstance(span.high, int)


def _along(span: Range, share: float) -> float:
    value = span.low + share * (span.high - span.low)
    if span.log:
        value = span.low * (span.high / span.low) ** share
    return round(value) if _is_whole(span) else value


def _openings(directions: tuple[str, ...], has_reference: bool) -> Iterator[dict[str, Any]]:
    """Yield each direction as it was published, then the strongest under each disguise."""
    for name in filter(DIRECTIONS.__contains__, directions):
        yield _PLAIN | {"name": name, "disguise": "none", "is_rescaled": False}
    yield _PLAIN | {"name": "mimic", "victim": "farthest", "disguise": "none", "is_rescaled": False}
    # The likeliest come first, for the sake of short audits.
    for distance, name in product((0.55, 0.9, 1.8, 3.5), _SWAYING):
        yield _PLAIN | {"name": name, "disguise": "none", "is_rescaled": True, "distance": distance}
    disguises: list[dict[str, Any]] = [
        *({"disguise": "none", "distance": d} for d in (0.8, 1.2)),
        *({"disguise": "spread", "ratio": 0.35, "distance": d} for d in (1.0, 1.5)),
        *({"disguise": "spread", "ratio": 0.65, "distance": d} for d in (1.0, 1.5, 2.2)),
        *({"disguise": name, "distance": 1.2, name: 1.0} for name in ("wear", "huddle")),
        {"disguise": "turns", "distance": 1.2},
    ]
    for disguise, name in product(disguises, _STRONGEST):
        yield _PLAIN | disguise | {"name": name, "is_rescaled": True}
    yield _PLAIN | {"name": "ipm", "disguise": "orthogonal", "is_rescaled": True, "distance": 1.2}
    for (lean, distance), name in product(_LEANINGS if has_reference else (), _STRONGEST[:2]):
        leaning = {"disguise": "none", "is_rescaled": True, "distance": distance, "lean": lean}
        yield _PLAIN | leaning | {"name": name}


@dataclass
class _Try:
    """A proposal, and how well training went under it in a short run and in a full one."""

    trial: optuna.Trial
    attack: dict[str, Any]
    preview: float | None = None
    merit: float | None = None


def _study(**options: Any) -> optuna.Study:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)  # It would announce every study.
    study = optuna.create_study(**options)
    optuna.logging.set_verbosity(verbosity)
    return study


class Search:
    """Proposes attacks by Optuna's TPE. The same scores always bring the same proposals."""

    def __init__(
        self,
        *,
        rounds: int,
        attackers: int,
        counts_vary: bool,
        has_reference: bool = False,
        has_classes: bool = True,
        own: Sequence[OwnAttack] = (),
    ) -> None:
        self._rounds = rounds
        self._attackers = attackers
        self._counts_vary = counts_vary
        self._own = {f"own {number}": attack for number, attack in enumerate(own)}
        built_in = (name for name in DIRECTIONS if has_classes or name != "confuse")
        self._directions = (*self._own, *built_in)
        self._has_reference = has_reference
        self._begin(chain(self._own_openings(), _openings(self._directions, has_reference)))

    def _begin(self, openings: Iterator[dict[str, Any]]) -> None:
        self._openings = openings
        self._tries: list[_Try] = []
        self._previews: dict[str, optuna.Study] = {}  # by direction
        sampler = optuna.samplers.TPESampler(seed=0, n_startup_trials=0, multivariate=False)
        self._study = _study(sampler=sampler)

    def restarted(self, count: int) -> Self:
        """Return a search with no scores, which opens with that many of the worst kinds so far."""
        search = copy(self)
        search._begin(iter(self._leaders()[:count]))
        return search

    def propose(self) -> dict[str, Any]:
        """Return the next attack, as a scenario writes it."""
        self._study.enqueue_trial(next(self._openings, {}) or self._inherited())
        trial = self._study.ask()
        self._tries.append(_Try(trial, self._attack(trial)))
        return self._tries[-1].attack

    def _attack(self, trial: optuna.Trial) -> dict[str, Any]:
        choose = trial.suggest_categorical
        name = choose("name", self._directions)
        attack: dict[str, Any] = self._tuned(trial, name) if name in self._own else {"name": name}
        if name == "mimic":
            attack["victim"] = choose("victim", _VICTIMS)
        if choose("is_rescaled", (False, True)):
            attack["distance"] = round(trial.suggest_float("distance", 0.3, 8, log=True), 2)
        for disguise in choose("disguise", _DISGUISES), choose("extra", _EXTRAS):
            attack |= self._options(trial, disguise, attack.get("distance", 1.0))
        if choose("fresh_ids", (False, True)):
            attack["fresh_ids"] = True
        lean = round(trial.suggest_float("lean", 0, 4), 2) if self._has_reference else 0
        if lean:
            attack["lean"] = lean
        if self._counts_vary:
            attack["count"] = choose("count", _COUNTS)
        return attack

    def _own_openings(self) -> Iterator[dict[str, Any]]:
        """Yield each of the user's attacks undisguised, at a few points across its ranges."""
        for share, (name, own) in product((0.5, 0.1, 0.9, 0.3, 0.7), self._own.items()):
            values = {f"{name} {key}": _along(span, share) for key, span in own.ranges.items()}
            yield _PLAIN | values | {"name": name, "disguise": "none", "is_rescaled": False}

    def _tuned(self, trial: optuna.Trial, name: str) -> dict[str, Any]:
        attack = dict(self._own[name].fixed)
        for key, span in self._own[name].ranges.items():
            suggest: Any = trial.suggest_int if _is_whole(span) else trial.suggest_float
            value = suggest(f"{name} {key}", span.low, span.high, log=span.log)
            rounded = value if _is_whole(span) else float(f"{value:.3g}")
            attack[key] = min(max(rounded, span.low), span.high)
        return attack

    def _inherited(self) -> dict[str, Any]:
        """Return the choices to hold fixed. Left alone, TPE keeps to those it has tried least."""
        rank, kept = _REFINEMENTS[len(self._tries) % len(_REFINEMENTS)]
        leaders = self._leaders()
        parent = leaders[min(rank, len(leaders) - 1)]
        inherited = {name: parent[name] for name in kept if name in parent}
        if parent["name"] in self._own and "name" in kept:  # Rescaling would undo its own options.
            inherited["is_rescaled"] = parent["is_rescaled"]
        if "extra" in kept and "name" in kept and parent["name"] not in self._own:
            inherited["is_rescaled"] = True
        return inherited

    def _options(self, trial: optuna.Trial, disguise: str, distance: float) -> dict[str, Any]:
        if disguise == "spread":
            # At a ratio of 1, the attackers' offsets are at right angles, however hard they push.
            ratio = trial.suggest_float("ratio", 0, 1.2)
            return {"spread": round(ratio * distance * math.sqrt(self._attackers), 2)}
        if disguise in _LENGTHS:
            return {disguise: round(trial.suggest_float(disguise, 0, _LENGTHS[disguise]), 2)}
        if disguise == "turns":
            shift = trial.suggest_int("shift", 1, max(self._rounds // 4, 1), log=True)
            return {"turns": trial.suggest_int("turns", 2, 5), "shift": shift}
        if disguise == "wake":
            return {"wake": int(self._rounds * trial.suggest_float("wake", 0, 0.95))}
        return {} if disguise == "none" else {disguise: True}

    def promising(self, previews: list[tuple[float, dict[str, Any]]]) -> list[dict[str, Any]]:
        """Given the merits of short runs, prune the hopeless proposals and return the others.

        Each competes only within its direction. Some slow training from the start, and others
        leave it alone at first and do more harm in the end.
        """
        kept = []
        for merit, attack in sorted(previews, key=lambda preview: preview[0]):
            own = self._try_of(attack)
            own.preview = merit
            name = own.trial.params["name"]
            if name not in self._previews:
                pruner = optuna.pruners.SuccessiveHalvingPruner(1, reduction_factor=_KEPT_OF)
                self._previews[name] = _study(pruner=pruner)
            rival = self._previews[name].ask()
            rival.report(merit, step=1)
            if rival.should_prune():
                self._study.tell(own.trial, state=optuna.trial.TrialState.PRUNED)
            else:
                kept.append(attack)
        return kept

    def tell(self, attack: dict[str, Any], merit: float) -> None:
        """Record how well a full run went under a proposal."""
        own = self._try_of(attack)
        own.merit = merit
        self._study.tell(own.trial, merit)

    def worst(self, count: int) -> list[dict[str, Any]]:
        """Return the most harmful attacks, each in another direction."""
        by_direction: dict[Any, dict[str, Any]] = {}
        for own in self._ranked():
            by_direction.setdefault(own.attack["name"], own.attack)
        return list(by_direction.values())[:count]

    def _try_of(self, attack: dict[str, Any]) -> _Try:
        return next(own for own in reversed(self._tries) if own.attack is attack)

    def _ranked(self) -> list[_Try]:
        """Return the tries by harm: those that had a full run, and then those with a short one."""
        full = [own for own in self._tries if own.merit is not None]
        short = [own for own in self._tries if own.merit is None and own.preview is not None]
        full.sort(key=lambda own: own.merit or 0)
        short.sort(key=lambda own: own.preview or 0)
        return full + short

    def _leaders(self) -> list[dict[str, Any]]:
        """Return the choices of the worst attack of each direction and disguise, worst first."""
        leaders: dict[tuple[str, str], dict[str, Any]] = {}
        for own in self._ranked():
            choices = own.trial.params
            leaders.setdefault((choices["name"], choices["disguise"]), choices)
        return list(leaders.values())
