"""Ranking rules by their worst case over the attacks."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import fmean, stdev
from typing import Any, TypeVar

from fedrobust.lab.sweeps.outcomes import Outcome

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)
_COMPARED = ("rule", "attack", "seed")
_RATES = ("learning_rate", "server_learning_rate")
ALL_RUNS = "all runs"


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


@dataclass(frozen=True)
class Metric:
    """What runs are compared by: the scenario's own metric, else the accuracy, else the loss.

    A backdoor's success is one too.
    """

    name: str
    is_own: bool = False

    @classmethod
    def for_all(cls, outcomes: Sequence[Outcome]) -> "Metric":
        names = {
            outcome.settings.get("metric") if outcome.metrics else None for outcome in outcomes
        }
        if len(names) == 1 and None not in names:
            return cls(str(names.pop()).rpartition(":")[2], is_own=True)
        has_accuracy = all(outcome.records[-1].accuracy is not None for outcome in outcomes)
        return cls("accuracy" if has_accuracy else "loss")

    @property
    def is_share(self) -> bool:
        return not self.is_own and self.name != "loss"

    def series(self, outcome: Outcome) -> list[float]:
        """Return its value at each record. One that is missing counts as the worst."""
        values = outcome.metrics
        if not self.is_own:
            values = [getattr(record, self.name) for record in outcome.records]
        worst = -math.inf if self.is_own else math.inf
        return [worst if value is None else float(value) for value in values]

    def final(self, outcome: Outcome) -> float:
        return self.series(outcome)[-1]

    def merit(self, value: float) -> float:
        return value if self.is_own or self.name == "accuracy" else -value

    def show(self, value: float | None) -> str:
        if value is None:
            return ""
        return f"{value:.1%}" if self.is_share else f"{value:.3g}"


SUCCESS = Metric("backdoor")


@dataclass(frozen=True)
class Standing:
    """One rule under one condition, which is every setting but the rule, attack and seed."""

    condition: str
    rule: str
    metric: Metric
    outcomes: list[Outcome]
    missing: int
    best_rate: str | None = None  # if it stands for a sweep over learning rates

    @property
    def worst_by_seed(self) -> list[float]:
        seeds = grouped(self.outcomes, lambda outcome: outcome.settings["seed"]).values()
        return [min(map(self.metric.final, runs), key=self.metric.merit) for runs in seeds]

    @property
    def worst(self) -> float:
        return fmean(self.worst_by_seed)

    @property
    def spread(self) -> float | None:
        values = self.worst_by_seed
        return stdev(values) if len(values) > 1 and math.isfinite(self.worst) else None

    @property
    def backdoored(self) -> list[Outcome]:
        return [run for run in self.outcomes if run.records[-1].backdoor is not None]

    @property
    def success(self) -> float | None:
        """Each seed's highest backdoor success rate, averaged over the seeds."""
        runs = self._most_backdoored
        return fmean(map(SUCCESS.final, runs)) if runs else None

    @property
    def unattacked(self) -> float | None:
        """What those same backdoors achieve on a model that was never attacked."""
        rates = [run.unattacked for run in self._most_backdoored if run.unattacked is not None]
        return fmean(rates) if rates else None

    @property
    def lifespan(self) -> float | None:
        """The most rounds that a backdoor outlasted its attackers, averaged over the seeds."""
        stopped = [run for run in self.backdoored if run.lifespan is not None]
        seeds = grouped(stopped, lambda run: run.settings["seed"]).values()
        return fmean(max(run.lifespan or 0 for run in runs) for runs in seeds) if seeds else None

    @property
    def strongest_backdoor(self) -> str | None:
        attacks = grouped(self.backdoored, lambda run: run.settings["attack"])
        return max(attacks, key=lambda a: fmean(map(SUCCESS.final, attacks[a])), default=None)

    @property
    def merit(self) -> float:
        """What the rules are ranked by. A backdoor's success counts against the accuracy."""
        if self.success is None or not self.metric.is_share:
            return self.metric.merit(self.worst)
        return self.worst * (1 - self.success)

    @property
    def _most_backdoored(self) -> list[Outcome]:
        seeds = grouped(self.backdoored, lambda run: run.settings["seed"]).values()
        return [max(runs, key=SUCCESS.final) for runs in seeds]

    @property
    def skipped(self) -> float:
        """The share of rounds that did not close, in the run that has most."""
        return max(run.skipped / len(run.weights) for run in self.outcomes)

    @property
    def by_attack(self) -> dict[str, list[Outcome]]:
        return grouped(self.outcomes, lambda outcome: outcome.settings["attack"])

    def under(self, attack: str) -> float | None:
        runs = self.by_attack.get(attack)
        return fmean(map(self.metric.final, runs)) if runs else None

    @property
    def worst_attack(self) -> str:
        return min(self.by_attack, key=lambda attack: self.metric.merit(self.under(attack) or 0))

    def as_row(self) -> dict[str, Any]:
        return {
            "condition": self.condition,
            "rule": self.rule,
            "metric": self.metric.name,
            "worst_case": self.worst,
            "spread": self.spread,
            "seeds": len(self.worst_by_seed),
            "worst_attack": self.worst_attack,
            "no_attack": self.under("none"),
            "missing_runs": self.missing,
            "skipped_rounds": self.skipped,
            "backdoor": self.success,
            "backdoor_unattacked": self.unattacked,
            "backdoor_lifespan": self.lifespan,
        }


def varied(planned: Sequence[dict[str, Any]]) -> list[str]:
    return [name for name in planned[0] if len({run[name] for run in planned}) > 1]


def standings(outcomes: Sequence[Outcome], planned: Sequence[dict[str, Any]]) -> list[Standing]:
    """Return the standings by condition, the best rule first."""
    names = [name for name in varied(planned) if name not in _COMPARED]
    metric = Metric.for_all(outcomes)

    def place(settings: dict[str, Any]) -> tuple[str, str]:
        return _condition(settings, names), settings["rule"]

    expected = grouped(planned, place)
    found = [
        Standing(*where, metric, runs, len(expected[where]) - len(runs))
        for where, runs in grouped(outcomes, lambda outcome: place(outcome.settings)).items()
    ]
    return _ranked(found)


def at_best_rates(ranked: Sequence[Standing]) -> list[Standing]:
    """Where learning rates are swept, keep each rule's best: a poor rate says nothing of a rule."""
    names = varied([standing.outcomes[0].settings for standing in ranked])
    rates = [name for name in names if name in _RATES]
    if not rates:
        return list(ranked)
    others = [name for name in names if name not in (*_COMPARED, *_RATES)]
    tuned = []
    for standing in ranked:
        settings = standing.outcomes[0].settings
        rate = ", ".join(f"{settings[name]:g}" for name in rates)
        tuned.append(replace(standing, condition=_condition(settings, others), best_rate=rate))
    rivals = grouped(tuned, lambda standing: (standing.condition, standing.rule)).values()
    # A rate with runs missing may have been spared its worst attack.
    return _ranked([max(group, key=lambda own: (-own.missing, own.merit)) for group in rivals])


def _condition(settings: dict[str, Any], names: list[str]) -> str:
    return ", ".join(f"{name} = {settings[name]}" for name in names) or ALL_RUNS


def _ranked(found: list[Standing]) -> list[Standing]:
    conditions = grouped(found, lambda standing: standing.condition).values()
    return [s for group in conditions for s in sorted(group, key=lambda s: -s.merit)]
