"""The family of attacks that an audit covers, and the search through it for one rule."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import chain, product
from typing import Any, ClassVar, NamedTuple, Self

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
_LATE_ACTING = ("rop", "alie")  # They do their harm late, at a distance that depends on the rule.
_VICTIMS = ("fixed", "farthest")
_REDUCTION_FACTOR = 3  # One attack in so many goes on from its short run.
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
    for distance, name in product((0.55, 0.9, 1.8, 3.5), _LATE_ACTING):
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


@dataclass(eq=False)
class Try:
    """A proposal. Its `rank` is 0 after a full run or 1 after a short one, and that run's merit."""

    trial: optuna.Trial
    attack: dict[str, Any]
    rank: tuple[int, float] | None = None


def _study(**options: Any) -> optuna.Study:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)  # It would announce every study.
    study = optuna.create_study(**options)
    optuna.logging.set_verbosity(verbosity)
    return study


class Search:
    """Proposes attacks by Optuna's TPE. The same scores always bring the same proposals."""

    seeks_backdoor: ClassVar[bool] = False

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
        self._tries: list[Try] = []
        self._short_runs: dict[str, optuna.Study] = {}  # by direction
        sampler = optuna.samplers.TPESampler(seed=0, n_startup_trials=0, multivariate=False)
        self._study = _study(sampler=sampler)

    def restarted(self) -> Self:
        """Return a search with no scores, which goes on with any openings that are left."""
        search = copy(self)
        search._begin(self._openings)
        return search

    def open_with_worst_of(self, other: Self, most: int) -> int:
        """Propose another search's worst attacks next, half with different names. Say how many."""
        varied = other._worst_of_each(lambda tried: tried.trial.params["name"])[: most // 2]
        rest = [tried for tried in other._worst_kinds() if tried not in varied]
        carried = [tried.trial.params for tried in (varied + rest)[:most]]
        self._openings = chain(carried, self._openings)
        return len(carried)

    def propose(self) -> dict[str, Any]:
        """Return the next attack, as a scenario writes it."""
        self._study.enqueue_trial(next(self._openings, {}) or self._inherited())
        trial = self._study.ask()
        self._tries.append(Try(trial, self._attack(trial)))
        return self._tries[-1].attack

    def _attack(self, trial: optuna.Trial) -> dict[str, Any]:
        choose = trial.suggest_categorical
        name = choose("name", self._directions)
        chosen: dict[str, Any] = self._tuned(trial, name) if name in self._own else {"name": name}
        attack = dict(chosen)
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
        if "stop" in chosen:  # They might wake after it.
            attack.pop("wake", None)
        return attack | chosen  # What the user has set stands.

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
        worst = self._worst_kinds()
        parent = worst[min(rank, len(worst) - 1)].trial.params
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

    def promising(self, short_runs: list[tuple[float, dict[str, Any]]]) -> list[dict[str, Any]]:
        """Given the merits of short runs, prune the hopeless proposals and return the others.

        Each competes only within its direction. Some slow training from the start, and others
        leave it alone at first and do more harm in the end.
        """
        kept = []
        for merit, attack in sorted(short_runs, key=lambda pair: pair[0]):
            tried = self._try_of(attack)
            tried.rank = 1, merit
            name = tried.trial.params["name"]
            if name not in self._short_runs:
                pruner = optuna.pruners.SuccessiveHalvingPruner(1, _REDUCTION_FACTOR)
                self._short_runs[name] = _study(pruner=pruner)
            short_trial = self._short_runs[name].ask()
            short_trial.report(merit, step=1)
            if short_trial.should_prune():
                self._study.tell(tried.trial, state=optuna.trial.TrialState.PRUNED)
            else:
                kept.append(attack)
        return kept

    def tell(self, attack: dict[str, Any], merit: float) -> None:
        """Record how well a full run went under a proposal."""
        tried = self._try_of(attack)
        tried.rank = 0, merit
        self._study.tell(tried.trial, merit)

    def worst(self, count: int) -> list[dict[str, Any]]:
        """Return the most harmful attacks, each in another direction."""
        worst = self._worst_of_each(lambda tried: tried.attack["name"])
        return [tried.attack for tried in worst[:count]]

    def _try_of(self, attack: dict[str, Any]) -> Try:
        return next(tried for tried in reversed(self._tries) if tried.attack is attack)

    def _worst_kinds(self) -> list[Try]:
        """Return the worst try of each direction and disguise."""
        return self._worst_of_each(lambda t: (t.trial.params["name"], t.trial.params["disguise"]))

    def _worst_of_each(self, key: Callable[[Try], Hashable]) -> list[Try]:
        """Return one try for each key, worst first."""
        scored = [(tried.rank, tried) for tried in self._tries if tried.rank]
        worst: dict[Hashable, Try] = {}
        for _, tried in sorted(scored, key=lambda pair: pair[0]):
            worst.setdefault(key(tried), tried)
        return list(worst.values())
