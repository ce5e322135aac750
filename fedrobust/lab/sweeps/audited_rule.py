"""The runs that a search needs, and how several searches share the workers."""

import math
from collections.abc import Callable, Generator, Sequence
from itertools import islice
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar, get_args

from fedrobust.lab.attacks import ATTACKS, Range
from fedrobust.lab.reporting.standings import SUCCESS, Metric
from fedrobust.lab.scenario import catalogue
from fedrobust.lab.scenario.components import find, options_of, split
from fedrobust.lab.scenario.settings import Settings
from fedrobust.lab.scenario.source import ScenarioError
from fedrobust.lab.sweeps.outcomes import Folder, Outcome
from fedrobust.lab.sweeps.sweep import Workers, complete

if TYPE_CHECKING:  # Optuna is slow to import, and workers need none.
    from fedrobust.lab.sweeps.search import Search

_PROPOSALS_AT_ONCE = 4  # It is fixed, so that any machine makes the same search.
_SHORT_RUN = 0.25  # The share of the rounds after which an attack may be pruned.


class Request(NamedTuple):
    """Runs that can take place at once, and their `cost` in runs of full length."""

    runs: list[Settings]
    cost: float


Found = TypeVar("Found")
# It yields the runs that it needs next, and is sent their outcomes.
Work: TypeAlias = Generator[Request, list[Outcome], Found]


def side_by_side(
    works: Sequence[Work[Found]], folder: Folder, advance: Callable[[float], None], workers: Workers
) -> list[Found]:
    """Return what each finds. Their requests are pooled, to keep every worker busy."""
    found: dict[int, Found] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(works)))
    while answers:
        requests = {}
        for number, answer in answers.items():
            try:
                requests[number] = works[number].send(answer)
            except StopIteration as end:
                found[number] = end.value
        outcomes = iter(_completed(list(requests.values()), folder, advance, workers))
        answers = {number: list(islice(outcomes, len(r.runs))) for number, r in requests.items()}
    return [found[number] for number in range(len(works))]


def _completed(
    requests: list[Request], folder: Folder, advance: Callable[[float], None], workers: Workers
) -> list[Outcome]:
    planned = [settings for request in requests for settings in request.runs]
    each = sum(request.cost for request in requests) / max(len(planned), 1)
    return complete(planned, folder, lambda runs: advance(runs * each), workers)


def merit(outcomes: Sequence[Outcome], *, of_backdoor: bool = False) -> float:
    """Return how well a rule did on average. A search looks for the least."""
    for outcome in outcomes:
        if outcome.failure:  # Going on would leave this rule with less effort than the others.
            raise ValueError(
                f"{outcome.settings['rule']} failed under {outcome.settings['attack']}: "
                f"{outcome.failure}. Finished runs are kept"
            )
    metric = SUCCESS if of_backdoor else Metric.for_all(outcomes)
    return fmean(metric.merit(metric.final(outcome)) for outcome in outcomes)


class AuditedRule:
    """One rule under one condition, with a run for each seed that a search may see."""

    def __init__(self, runs: list[Settings], folder: Path) -> None:
        first = runs[0]
        if not (first.sample.chance_above(0) if first.sample else first.attackers):
            raise ScenarioError("an audit needs attackers in its rounds; raise byzantine")
        self.runs = runs
        self._folder = folder
        self._known: dict[str, Any] = {
            "rounds": first.rounds,
            "attackers": max(first.sample.share, 1) if first.sample else first.attackers,
            "counts_vary": first.counts == "shards" or first.pooled_batches > 1,
        }

    def accuracy_search(self, named: Sequence[Any] = ()) -> "Search":
        """Return a search that also tunes those of the named attacks that declare ranges."""
        from fedrobust.lab.sweeps.search import OwnAttack, Search

        first = self.runs[0]
        return Search(
            **self._known,
            has_reference=first.uses_reference,
            has_classes=first.data.value.training.classes > 1 and first.task.name != "mean",
            own=[OwnAttack(*found) for spec in named if (found := tunable(spec, self._folder))],
        )

    def backdoor_search(self, planted: dict[str, Any]) -> "Search":
        from fedrobust.lab.sweeps.backdoor_search import BackdoorSearch

        return BackdoorSearch(planted, self._fits, **self._known)

    def searched(self, search: "Search", runs: int, *, prune: bool) -> Work[None]:
        """Spend that many runs' worth of rounds on the search.

        With `prune`, each attack first gets a short run, and only the promising ones a full one.
        """
        seeds = len(self.runs)
        rounds = self.runs[0].rounds
        short = math.ceil(_SHORT_RUN * rounds)
        first_length = short if prune else rounds
        left = runs // seeds * rounds  # for each seed
        promising: list[dict[str, Any]] = []
        while left >= first_length:
            tries = [(attack, rounds) for attack in promising[: left // rounds]]
            left -= len(tries) * rounds
            proposals = min(_PROPOSALS_AT_ONCE, left // first_length)
            tries += [(search.propose(), first_length) for _ in range(proposals)]
            left -= proposals * first_length

            planned = [run for attack, length in tries for run in self.under(attack, length)]
            outcomes = iter((yield Request(planned, sum(run.rounds for run in planned) / rounds)))
            short_runs = []
            for attack, length in tries:
                score = merit(list(islice(outcomes, seeds)), of_backdoor=search.seeks_backdoor)
                if length == rounds:
                    search.tell(attack, score)
                else:
                    short_runs.append((score, attack))
            promising = search.promising(short_runs)

    def under(self, attack: dict[str, Any], rounds: int | None = None) -> list[Settings]:
        """Return its runs under an attack. If they are shortened, so are the attack's times."""
        full = self.runs[0].rounds
        rounds = rounds or full
        attack = dict(attack)
        for key, rounded in ("wake", math.floor), ("shift", math.ceil), ("stop", math.ceil):
            if isinstance(attack.get(key), int):
                attack[key] = rounded(attack[key] * rounds / full)
        changes = {"attack": catalogue.attack(attack, self._folder), "rounds": rounds}
        return [settings.model_copy(update=changes) for settings in self.runs]

    def _fits(self, attack: dict[str, Any]) -> bool:
        """Whether this task and trigger allow that kind of backdoor."""
        if attack["name"] == "learned" and not hasattr(self.runs[0].task.value, "input_gradient"):
            return False
        try:
            self.under(attack)[0].fitted_backdoor()
        except ValueError:
            return False
        return True


def tunable(spec: Any, folder: Path) -> tuple[dict[str, Any], dict[str, Range]] | None:
    """Return an attack's name and options, and the ranges of those that are left open."""
    name, options = split(spec)
    target, _ = find("attack", name, ATTACKS, folder)
    ranges = {}
    for key, parameter in options_of(target).items():
        kind, *notes = get_args(parameter.annotation) or [None]
        for note in notes:
            if isinstance(note, Range) and key not in options:
                ends: tuple[float, float] = float(note.low), float(note.high)
                if kind is int:
                    ends = math.ceil(note.low), math.floor(note.high)
                ranges[key] = Range(*ends, note.log)
    return ({"name": name} | options, ranges) if ranges else None
