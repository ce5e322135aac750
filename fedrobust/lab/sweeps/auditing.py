"""Searching for each rule's worst attack, and replaying what was found on all of the rules."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import tomli_w

from fedrobust.checks import check_whole
from fedrobust.lab.attacks import ATTACKS, Backdoor
from fedrobust.lab.reporting.standings import grouped
from fedrobust.lab.scenario import catalogue
from fedrobust.lab.scenario.components import split
from fedrobust.lab.scenario.source import FORMAT, MOST_RUNS, Scenario, choices, read
from fedrobust.lab.sweeps.audited_rule import AuditedRule, side_by_side, tunable
from fedrobust.lab.sweeps.outcomes import Folder, Outcome
from fedrobust.lab.sweeps.sweep import Counter, Workers, sweep

_REPLAYED = 2
# The first attack of each name gets both a short and a full run. Fewer runs cannot earn that back.
_LEAST_TO_PRUNE = 24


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
    prune: bool = True,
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
            one for each seed of the scenario, and a shortened run counts by its rounds.
        goal: "accuracy" looks for the lowest, or without classes the highest loss. "backdoor" looks
            for the highest success rate, with the trigger and target of the scenario's first. If
            that names no trigger, the built-in ones are searched too.
        cores: The most runs to have at work at once. The default is every core.
        prune: Whether to try each attack in a short run first, and drop the hopeless ones.
            A search of under 24 runs for each seed is never pruned, since it would gain nothing.
            Backdoors always get full runs, since many take hold late.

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
    if planted and any(tunable(spec, source.folder) for spec in named):
        raise ValueError('only goal="accuracy" tunes an attack over its ranges; set those options')
    varied = {"rule": rules, "seed": content.get("seed", 0), "attack": planted or "sign_flip"}
    groups = []
    for condition in conditions:
        by_rule = grouped(source.expand(condition | varied), lambda run: run.rule.label)
        groups.append([AuditedRule(seeded, source.folder) for seeded in by_rule.values()])
    searches = {
        rule: rule.backdoor_search(planted) if planted else rule.accuracy_search(named)
        for group in groups
        for rule in group
    }
    used = [settings.seed for settings in groups[0][0].runs]
    trials = check_whole("runs", runs, least=len(used)) // len(used)
    if max(runs, check_whole("seeds", seeds, least=1)) > MOST_RUNS:
        raise ValueError(f"runs and seeds may each be at most {MOST_RUNS:,}")
    fresh = list(range(max(used) + 1, max(used) + 1 + seeds))
    searched = len(searches) * trials * len(used)
    replayed = sum(len(g) * (1 + len(named) + _REPLAYED * len(g)) * seeds for g in groups)
    counter = Counter(searched + replayed, progress)
    folder = Folder(Path(out))

    with folder.locked(), workers.session():
        prune = prune and not planted and trials >= _LEAST_TO_PRUNE
        works = [rule.searched(search, runs, prune=prune) for rule, search in searches.items()]
        side_by_side(works, folder, counter, workers)
        counter.done = searched
        planned, paths = [], []
        for number, (condition, group) in enumerate(zip(conditions, groups, strict=True), 1):
            worst = (attack for rule in group for attack in searches[rule].worst(_REPLAYED))
            found = ["none", *named, *worst]
            attacks = list({repr(attack): attack for attack in found}.values())
            replay = condition | {"rule": rules, "seed": fresh, "attack": attacks}
            name = f"attacks-{number}.toml" if len(conditions) > 1 else "attacks.toml"
            with suppress(TypeError):  # No file can hold an object.
                paths.append(_written(folder.path / name, replay, source.folder))
            planned += source.expand(replay)
        counter.total = searched + len(planned)
        return Audit(sweep(planned, folder, counter, workers), paths)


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


def _written(path: Path, content: dict[str, Any], base: Path) -> Path:
    try:
        folder = os.path.relpath(base.resolve(), path.parent.resolve())
    except ValueError:  # They are on different drives.
        folder = str(base)
    path.write_text(tomli_w.dumps({"format": FORMAT, "folder": folder} | content), encoding="utf-8")
    return path
