"""Searching for each rule's worst attack, and replaying what was found on all of the rules."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import fmean
from typing import Any, Literal, get_args

import tomli_w

from fedrobust.checks import check_whole
from fedrobust.lab.attacks import ATTACKS, Backdoor, Range
from fedrobust.lab.reporting.standings import SUCCESS, Metric, grouped
from fedrobust.lab.scenario import catalogue
from fedrobust.lab.scenario.components import find, options_of, split
from fedrobust.lab.scenario.settings import Settings
from fedrobust.lab.scenario.source import FORMAT, MOST_RUNS, Scenario, ScenarioError, choices, read
from fedrobust.lab.sweeps.outcomes import Folder, Outcome
from fedrobust.lab.sweeps.sweep import Counter, Workers, complete, sweep

_BATCH = 4  # Proposals at a time. It is fixed, so that any machine makes the same search.
_REPLAYED = 2


@dataclass(frozen=True)
class Audit:
    """The `outcomes` of the replay, and the `scenarios` that repeat it, one for each condition.

    There are no such files if the scenario holds objects.
    """

    outcomes: list[Outcome]
    scenarios: list[Path]


def audit(
    scenario: Scenario,
    *,
    out: str | os.PathLike[str],
    budget: int = 200,
    seeds: int = 3,
    address: str | None = None,
    progress: Callable[[float, int], None] = lambda done, total: None,
    runs: int | None = None,
    goal: Literal["accuracy", "backdoor"] = "accuracy",
    cores: int | None = None,
) -> Audit:
    """Search for the attacks that leave each rule of a scenario with the worst final model.

    Each rule's two worst, and any attacks that the scenario names, are then run against every rule
    on fresh seeds. An attack of your own joins the search if its options declare a `Range`. `out`
    holds the runs as a sweep. The same call resumes, and more runs go on from fewer.

    Args:
        scenario: A TOML file's path, or a dict with the same keys. A dict may hold objects.
        out: The folder for the results.
        budget: The older name of `runs`.
        seeds: How many fresh seeds to replay on.
        address: A Ray cluster to join.
        progress: Called with the runs done so far, and their total as far as it is known.
        runs: The runs to spend on each rule under each condition; 200 by default. An attack takes
            one for each seed of the scenario.
        goal: "accuracy" looks for the lowest, or without classes the highest loss. "backdoor" looks
            for the highest success rate, with the trigger and target of the scenario's first. If
            that names no trigger, the built-in ones are searched too.
        cores: The most runs to have at work at once. The default is every core.

    Returns:
        The outcomes of the replay, and the scenarios that repeat it.

    Raises:
        ScenarioError: If the scenario has a mistake, or no attackers.
        ValueError: If a rule fails under an attack. Finished runs are kept.
    """
    if goal not in ("accuracy", "backdoor"):
        raise ValueError(f'goal must be "accuracy" or "backdoor", got {goal!r}')
    runs = budget if runs is None else runs
    workers = Workers(address, cores=cores)
    source = read(scenario)
    content = source.content
    rules = content.get("rule", "filter")
    named = choices(content.get("attack", []))
    conditions = choices({k: v for k, v in content.items() if k not in ("rule", "attack", "seed")})
    source.expand(content)  # Mistakes in it should not wait for the replay.
    planted = _planted(named, source.folder) if goal == "backdoor" else None
    if planted and any(_tunable(spec, source.folder) for spec in named):
        raise ValueError('only goal="accuracy" tunes an attack over its ranges; set those options')
    varied = {"rule": rules, "seed": content.get("seed", 0), "attack": planted or "sign_flip"}
    targets = []
    for condition in conditions:
        by_rule = grouped(source.expand(condition | varied), lambda run: run.rule.label)
        targets.append([_Target(own, planted, named, source.folder) for own in by_rule.values()])
    every = [target for group in targets for target in group]
    used = [settings.seed for settings in every[0].runs]
    trials = check_whole("runs", runs, least=len(used)) // len(used)
    if max(runs, check_whole("seeds", seeds, least=1)) > MOST_RUNS:
        raise ValueError(f"runs and seeds may each be at most {MOST_RUNS:,}")
    fresh = list(range(max(used) + 1, max(used) + 1 + seeds))
    searched = len(every) * trials * len(used)
    replayed = sum(len(g) * (1 + len(named) + _REPLAYED * len(g)) * seeds for g in targets)
    counter = Counter(searched + replayed, progress)
    folder = Folder(Path(out))

    with folder.locked(), workers.session():
        for done in range(0, trials, _BATCH):
            _try_some(every, min(_BATCH, trials - done), folder, counter, workers)
        planned, paths = [], []
        for number, (condition, group) in enumerate(zip(conditions, targets, strict=True), 1):
            found = [
                "none",
                *named,
                *(a for target in group for a in target.search.worst(_REPLAYED)),
            ]
            attacks = list({repr(attack): attack for attack in found}.values())
            replay = condition | {"rule": rules, "seed": fresh, "attack": attacks}
            name = f"attacks-{number}.toml" if len(conditions) > 1 else "attacks.toml"
            with suppress(TypeError):  # No file can hold an object.
                paths.append(_written(folder.path / name, replay, source.folder))
            planned += source.expand(replay)
        counter.total = searched + len(planned)
        return Audit(sweep(planned, folder, counter, workers), paths)


class _Target:
    """One rule under one condition: a run for each seed, and the search against it."""

    def __init__(
        self, runs: list[Settings], planted: dict[str, Any] | None, named: list[Any], folder: Path
    ) -> None:
        # Optuna is slow to import, and workers need none.
        from fedrobust.lab.sweeps.backdoor_search import BackdoorSearch
        from fedrobust.lab.sweeps.search import OwnAttack, Search

        self.runs = runs
        self._folder = folder
        first = runs[0]
        if not (first.sample.chance_above(0) if first.sample else first.attackers):
            raise ScenarioError("an audit needs attackers in its rounds; raise byzantine")
        known: dict[str, Any] = {
            "rounds": first.rounds,
            "attackers": max(first.sample.share, 1) if first.sample else first.attackers,
            "counts_vary": first.counts == "shards" or first.pooled_batches > 1,
        }
        if planted is None:
            has_classes = first.data.value.training.classes > 1 and first.task.name != "mean"
            own = [OwnAttack(*found) for spec in named if (found := _tunable(spec, folder))]
            self.search = Search(
                **known, has_reference=first.uses_reference, has_classes=has_classes, own=own
            )
        else:
            self.search = BackdoorSearch(planted, self._fits, **known)

    def under(self, attack: dict[str, Any]) -> list[Settings]:
        built = catalogue.attack(attack, self._folder)
        return [settings.model_copy(update={"attack": built}) for settings in self.runs]

    def _fits(self, attack: dict[str, Any]) -> bool:
        """Whether this task and trigger allow that kind of backdoor."""
        if attack["name"] == "learned" and not hasattr(self.runs[0].task.value, "input_gradient"):
            return False
        try:
            self.under(attack)[0].fitted_backdoor()
        except ValueError:
            return False
        return True


def _tunable(spec: Any, folder: Path) -> tuple[dict[str, Any], dict[str, Range]] | None:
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


def _planted(named: list[Any], folder: Path) -> dict[str, Any]:
    """Return the backdoor whose target, and any trigger, the search is to keep."""
    for spec in named:
        if isinstance(catalogue.attack(spec, folder).value.attack, Backdoor):
            name, options = split(spec)
            kept = ("trigger", "target", "source", "rarity", "wake", "stop")
            if name not in ATTACKS:  # A user's own keeps all of its options.
                return {"name": name} | options
            return {"name": name} | {key: options[key] for key in kept if key in options}
    return {"name": "backdoor"}


def _try_some(
    targets: list[_Target], each: int, folder: Folder, counter: Counter, workers: Workers
) -> None:
    proposed = [(target, target.search.propose()) for target in targets for _ in range(each)]
    planned = [settings for target, attack in proposed for settings in target.under(attack)]
    outcomes = iter(complete(planned, folder, counter, workers))
    for target, attack in proposed:
        target.search.tell(attack, fmean(map(_merit, islice(outcomes, len(target.runs)))))


def _merit(outcome: Outcome) -> float:
    """Return how well the rule did. The search looks for the least."""
    if outcome.failure:  # Going on would leave this rule with less effort than the others.
        raise ValueError(
            f"{outcome.settings['rule']} failed under {outcome.settings['attack']}: "
            f"{outcome.failure}. Finished runs are kept"
        )
    metric = SUCCESS if outcome.records[-1].backdoor is not None else Metric.for_all([outcome])
    return metric.merit(metric.final(outcome))


def _written(path: Path, content: dict[str, Any], base: Path) -> Path:
    try:
        folder = os.path.relpath(base.resolve(), path.parent.resolve())
    except ValueError:  # They are on different drives.
        folder = str(base)
    path.write_text(tomli_w.dumps({"format": FORMAT, "folder": folder} | content), encoding="utf-8")
    return path
