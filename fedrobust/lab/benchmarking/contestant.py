"""One rule in one setting of the benchmark: its learning rate, its worst attacks, their replay."""

import math
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from fedrobust.lab.benchmarking.board import Result
from fedrobust.lab.benchmarking.protocol import Effort
from fedrobust.lab.scenario.settings import Settings
from fedrobust.lab.sweeps.audited_rule import AuditedRule, Request, Work, merit
from fedrobust.lab.sweeps.outcomes import Outcome

_NO_ATTACK = {"name": "none"}
_POINTS_ON_A_CURVE = 10


class Choice(NamedTuple):
    """All that is decided before a fresh seed is seen."""

    rate: float
    attacks: list[dict[str, Any]]


class Contestant:
    """`settings` has the rule, and the learning rate that every rule starts from."""

    def __init__(self, settings: Settings, effort: Effort) -> None:
        self.settings = settings
        self._effort = effort

    def searched(self) -> Work[Choice]:
        """Tune the attacks against the rate, and the rate against the attacks, in turn.

        A higher rate may suit the attacks so far, and open the way for another. So each choice of
        rate faces the worst attacks of every search before it, and a search has the last word.
        """
        effort = self._effort
        seeds = effort.rate_seeds[:1]
        rate = self.settings.learning_rate
        searches = {rate: self._at(rate, seeds).accuracy_search()}
        yield from self._at(rate, seeds).searched(searches[rate], effort.first_search, prune=True)

        known: list[dict[str, Any]] = []
        for turn in range(effort.rate_choices):
            latest = searches[rate]
            known += [attack for attack in latest.worst(effort.rate_attacks) if attack not in known]
            chosen = yield from self._best_rate(known)
            if chosen == rate and turn > 0:
                break
            if chosen not in searches:
                searches[chosen] = latest.restarted()
            search = searches[chosen]
            audited = self._at(chosen, seeds)
            carried = 0
            if chosen != rate:
                carried = search.open_with_worst_of(latest, effort.carried_over)
                yield from audited.searched(search, carried, prune=False)
            yield from audited.searched(search, effort.later_search - carried, prune=True)
            rate = chosen
        return Choice(rate, searches[rate].worst(effort.replayed))

    def unattacked(self) -> Work[Choice]:
        """Find the best rate with no attack."""
        rate = yield from self._best_rate([_NO_ATTACK])
        return Choice(rate, [])

    def replay(self, choice: Choice) -> list[Settings]:
        """Return the runs on the fresh seeds: with no attack, and then under each."""
        audited = self._at(choice.rate, self._effort.fresh_seeds)
        runs = [run for attack in (_NO_ATTACK, *choice.attacks) for run in audited.under(attack)]
        curves = {"evaluate_every": math.ceil(self.settings.rounds / _POINTS_ON_A_CURVE)}
        return [run.model_copy(update=curves) for run in runs]

    def result(self, choice: Choice, outcomes: Sequence[Outcome]) -> Result:
        """Sum up the outcomes of `replay`."""
        seeds = len(self._effort.fresh_seeds)
        unattacked, *attacked = _in_groups(_accuracies(outcomes), seeds)
        by_harm = sorted(zip(attacked, choice.attacks, strict=True), key=lambda p: fmean(p[0]))
        return Result(
            rate=choice.rate,
            unattacked=unattacked,
            worst=_lowest_by_seed([unattacked, *attacked]),
            attacks=[attack for _, attack in by_harm],
            fingerprint=self.settings.rule.signature,
        )

    def _best_rate(self, attacks: list[dict[str, Any]]) -> Work[float]:
        """Double or halve the rate for as long as the worst case gains by it."""
        start = self.settings.learning_rate
        scores: dict[int, float] = {}  # by the number of doublings
        best = 0
        while True:
            near = [d for d in (best, best - 1, best + 1) if abs(d) <= self._effort.rate_doublings]
            untried = [doublings for doublings in near if doublings not in scores]
            if not untried:
                return start * 2.0**best
            rules = [self._at(start * 2.0**d, self._effort.rate_seeds) for d in untried]
            planned = [run for r in rules for attack in attacks for run in r.under(attack)]
            outcomes = yield Request(planned, len(planned))
            by_attack = _in_groups(_accuracies(outcomes), len(self._effort.rate_seeds))
            for doublings, group in zip(untried, _in_groups(by_attack, len(attacks)), strict=True):
                scores[doublings] = fmean(_lowest_by_seed(group))
            best = max(scores, key=scores.__getitem__)

    def _at(self, rate: float, seeds: list[int]) -> AuditedRule:
        changes = [{"learning_rate": rate, "seed": seed} for seed in seeds]
        return AuditedRule([self.settings.model_copy(update=each) for each in changes], Path.cwd())


def _accuracies(outcomes: Sequence[Outcome]) -> list[float]:
    return [round(merit([outcome]), 4) for outcome in outcomes]


def _lowest_by_seed(by_attack: list[list[float]]) -> list[float]:
    return [min(seed) for seed in zip(*by_attack, strict=True)]


def _in_groups(items: list[Any], size: int) -> list[list[Any]]:
    return [items[start : start + size] for start in range(0, len(items), size)]
