"""Searching for each rule's worst attack, and replaying what was found on all of the rules."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import fmean
from typing import Any

import tomli_w

from fedrobust.checks import check_whole
from fedrobust.distributed.session import ray_session
from fedrobust.lab import catalogue
from fedrobust.lab.outcomes import Folder, Outcome
from fedrobust.lab.reporting.standings import Metric, grouped
from fedrobust.lab.scenario import FORMAT, MOST_RUNS, Scenario, ScenarioError, choices, read
from fedrobust.lab.settings import Settings
from fedrobust.lab.sweep import Counter, complete, sweep

_BATCH = 4  # Proposals at a time. It is fixed, so that any machine makes the same search.
_REPLAYED = 2


@dataclass(frozen=True)
class Audit:
    """The `outcomes` of the replay, and the `scenarios` that repeat it, one for each condition."""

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
) -> Audit:
    """Search for the attacks that leave each rule of a scenario with the worst final model.

    Each rule's two worst, and any attacks that the scenario names, are then run against every rule
    on fresh seeds. `out` holds those runs as a sweep. The same call resumes, and a larger budget
    goes on from the smaller.

    Args:
        scenario: A TOML file's path, or a dict with the same keys and no objects.
        out: The folder for the results.
        budget: The runs to spend on each rule under each condition. An attack takes one run for
            each seed of the scenario.
        seeds: How many fresh seeds to replay on.
        address: A Ray cluster to join.
        progress: Called with the runs done so far, and their total as far as it is known.
    """
    source = read(scenario)
    content = source.content
    try:
        tomli_w.dumps(content)
    except TypeError as error:
        raise ScenarioError(
            f'an audit writes a scenario, so name your own parts as "module:name": {error}'
        ) from None
    rules, named = content.get("rule", "filter"), choices(content.get("attack", []))
    conditions = choices({k: v for k, v in content.items() if k not in ("rule", "attack", "seed")})
    source.expand(content)  # Mistakes in it should not wait for the replay.
    varied = {"rule": rules, "seed": content.get("seed", 0), "attack": "sign_flip"}
    targets = [
        [
            _Target(runs)
            for runs in grouped(source.expand(c | varied), lambda s: s.rule.label).values()
        ]
        for c in conditions
    ]
    every = [target for group in targets for target in group]
    used = [settings.seed for settings in every[0].runs]
    trials = check_whole("budget", budget, least=len(used)) // len(used)
    if max(budget, check_whole("seeds", seeds, least=1)) > MOST_RUNS:
        raise ValueError(f"budget and seeds may each be at most {MOST_RUNS:,}")
    fresh = list(range(max(used) + 1, max(used) + 1 + seeds))
    searched = len(every) * trials * len(used)
    replayed = sum(len(g) * (1 + len(named) + _REPLAYED * len(g)) * seeds for g in targets)
    counter, folder = Counter(searched + replayed, progress), Folder(Path(out))

    with folder.locked(), ray_session(address=address):
        for done in range(0, trials, _BATCH):
            _try_some(every, min(_BATCH, trials - done), folder, counter)
        planned, paths = [], []
        for number, (condition, group) in enumerate(zip(conditions, targets, strict=True), 1):
            found = [
                "none",
                *named,
                *(a for target in group for a in target.search.worst(_REPLAYED)),
            ]
            attacks = list({repr(attack): attack for attack in found}.values())
            replay = condition | {"rule": rules, "seed": fresh, "attack": attacks}
            paths.append(folder.path / f"attacks{f'-{number}' * (len(conditions) > 1)}.toml")
            _write(paths[-1], replay, source.folder)
            planned += source.expand(replay)
        counter.total = searched + len(planned)
        return Audit(sweep(planned, folder, counter), paths)


class _Target:
    """One rule under one condition: a run for each seed, and the search against it."""

    def __init__(self, runs: list[Settings]) -> None:
        from fedrobust.lab.search import Search  # Optuna is slow to import, and workers need none.

        self.runs, first = runs, runs[0]
        if not (first.sample.chance_above(0) if first.sample else first.attackers):
            raise ScenarioError("an audit needs attackers in its rounds; raise byzantine")
        attackers = max(first.sample.share, 1) if first.sample else first.attackers
        counts_vary = first.counts == "shards" or first.pooled_batches > 1
        self.search = Search(
            rounds=first.rounds,
            attackers=attackers,
            counts_vary=counts_vary,
            has_reference=first.uses_reference,
        )

    def under(self, attack: dict[str, Any]) -> list[Settings]:
        built = catalogue.attack(attack, Path())
        return [settings.model_copy(update={"attack": built}) for settings in self.runs]


def _try_some(targets: list[_Target], each: int, folder: Folder, counter: Counter) -> None:
    proposed = [(target, target.search.propose()) for target in targets for _ in range(each)]
    planned = [settings for target, attack in proposed for settings in target.under(attack)]
    outcomes = iter(complete(planned, folder, counter))
    for target, attack in proposed:
        target.search.tell(attack, fmean(map(_merit, islice(outcomes, len(target.runs)))))


def _merit(outcome: Outcome) -> float:
    if outcome.failure:  # Going on would leave this rule with less effort than the others.
        raise ValueError(
            f"{outcome.settings['rule']} failed under {outcome.settings['attack']}: "
            f"{outcome.failure}. Finished runs are kept"
        )
    metric = Metric.for_all([outcome])
    return metric.merit(metric.final(outcome))


def _write(path: Path, content: dict[str, Any], base: Path) -> None:
    try:
        folder = os.path.relpath(base.resolve(), path.parent.resolve())
    except ValueError:  # They are on different drives.
        folder = str(base)
    path.write_text(tomli_w.dumps({"format": FORMAT, "folder": folder} | content), encoding="utf-8")
