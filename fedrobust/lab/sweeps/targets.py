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

_BATCH = 4  # Proposals at a time. It is fixed, so that any machine makes the same search.
PREVIEW = 0.25  # The share of the rounds after which an attack may be pruned.


class Batch(NamedTuple):
    """Runs that can take place at once, and their `cost` in runs of full length."""

    runs: list[Settings]
    cost: float


Found = TypeVar("Found")
# It yields the runs that it needs next, and is sent their outcomes.
Work: TypeAlias = Generator[Batch, list[Outcome], Found]


def side_by_side(
    works: Sequence[Work[Found]], folder: Folder, advance: Callable[[float], None], workers: Workers
) -> list[Found]:
    """Return what each finds. Their batches are pooled, to keep every worker busy."""
    found: dict[int, Found] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(works)))
    while answers:
        batches = {}
        for number, answer in answers.items():
            try:
                batches[number] = works[number].send(answer)
            except StopIteration as end:
                found[number] = end.value
        outcomes = iter(_completed(list(batches.values()), folder, advance, workers))
        answers = {number: list(islice(outcomes, len(b.runs))) for number, b in batches.items()}
    return [found[number] for number in range(len(works))]


def _completed(
    batches: list[Batch], folder: Folder, advance: Callable[[float], None], workers: Workers
) -> list[Outcome]:
    planned = [settings for batch in batches for settings in batch.runs]
    each = sum(batch.cost for batch in batches) / max(len(planned), 1)
    return complete(planned, folder, lambda runs: advance(runs * each), workers)


def merit(outcomes: Sequence[Outcome]) -> float:
    """Return how well a rule did on average. A search looks for the least."""
    for outcome in outcomes:
        if outcome.failure:  # Going on would leave this rule with less effort than the others.
            raise ValueError(
                f"{outcome.settings['rule']} failed under {outcome.settings['attack']}: "
                f"{outcome.failure}. Finished runs are kept"
            )
    metric = SUCCESS if outcomes[0].records[-1].backdoor is not None else Metric.for_all(outcomes)
    return fmean(metric.merit(metric.final(outcome)) for outcome in outcomes)


class Target:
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
        preview = math.ceil(PREVIEW * rounds)
        first_length = preview if prune else rounds
        left = runs // seeds * rounds  # for each seed
        promising: list[dict[str, Any]] = []
        while left >= first_length:
            tries = [(attack, rounds) for attack in promising[: left // rounds]]
            left -= len(tries) * rounds
            proposals = min(_BATCH, left // first_length)
            tries += [(search.propose(), first_length) for _ in range(proposals)]
            left -= proposals * first_length

            planned = [run for attack, length in tries for run in self.under(attack, length)]
            outcomes = iter((yield Batch(planned, sum(run.rounds for run in planned) / rounds)))
            previews = []
            for attack, length in tries:
                score = merit(list(islice(outcomes, seeds)))
                if length == rounds:
                    search.tell(attack, score)
                else:
                    previews.append((score, attack))
            promising = search.promising(previews)

    def under(self, attack: dict[str, Any], rounds: int | None = None) -> list[Settings]:
        """Return its runs under an attack. If they are shortened, so is the attackers' sleep."""
        full = self.runs[0].rounds
        rounds = rounds or full
        if isinstance(attack.get("wake"), int):
            attack = attack | {"wake": attack["wake"] * rounds // full}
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
                number = int if kind is int else float
                ranges[key] = Range(number(note.low), number(note.high), note.log)
    return ({"name": name} | options, ranges) if ranges else None
