"""Rules' results under one protocol, and their places. docs/formats.md describes the file."""

from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator
from scipy.special import stdtrit

from fedrobust.lab.sweeps.outcomes import read_stored
from fedrobust.streaming.replacing import replacing

FORMAT = 1
_OVERALL = "overall"
_CONFIDENCE = 0.95
_BySeed = Annotated[list[Annotated[float, Field(ge=0, le=1)]], Field(min_length=5, max_length=5)]


class Result(BaseModel):
    """One rule in one setting: its accuracy on each fresh seed. The worst attack comes first."""

    model_config = ConfigDict(frozen=True)

    rate: float
    unattacked: _BySeed
    worst: _BySeed
    attacks: list[dict[str, Any]]
    fingerprint: str = ""  # of the rule's options and code


@dataclass(frozen=True)
class Placing:
    """One rule in one setting of a benchmark. Accuracies are means over five seeds, from 0 to 1.

    Attributes:
        rule: Its name or label.
        setting: The setting, or "overall" for the mean of all that were run.
        place: One more than the number of rules that beat it by more than the seeds explain,
            and never better than that of a rule with a higher accuracy.
        ties: The other rules in that place.
        accuracy: The final accuracy under each seed's worst attack.
        spread: The standard deviation of that over the seeds.
        unattacked: Its accuracy with no attack, at the same learning rate.
        undefended: The plain mean's accuracy with no attack, at its own best rate.
        rate: Its learning rate. "overall" has none.
        attack: The worst attack, as a scenario writes it. "overall" has none.
        is_shipped: Whether these figures came with the package.
    """

    rule: str
    setting: str
    place: int
    ties: tuple[str, ...]
    accuracy: float
    spread: float
    unattacked: float
    undefended: float
    rate: float | None
    attack: dict[str, Any] | None
    is_shipped: bool


class Board(BaseModel):
    """The results of `rules`, by rule and setting. `undefended` is a plain mean with no attack."""

    format: int = FORMAT
    protocol: str = Field(pattern=r"^[a-z0-9-]+$")
    versions: dict[str, str]
    undefended: dict[str, Result]
    rules: dict[str, dict[str, Result]] = Field(max_length=200)

    @classmethod
    def load(cls, path: Path) -> Self:
        if not path.is_file():
            raise ValueError(f"{path} does not exist; write it with `fedrobust benchmark RULE`")
        return read_stored(path, cls, FORMAT, "a benchmark's")

    def save(self, path: Path) -> None:
        with replacing(path) as file:
            file.write(self.model_dump_json().encode() + b"\n")

    def after(self, earlier: Self) -> Self:
        """Return it with the earlier results too, apart from those of a rule that has changed."""
        rules = dict(earlier.rules)
        for name, results in self.rules.items():
            prints = {result.fingerprint for result in results.values()}
            before = rules.get(name, {}).items()
            rules[name] = {key: old for key, old in before if old.fingerprint in prints} | results
        undefended = earlier.undefended | self.undefended
        return self.model_copy(update={"undefended": undefended, "rules": rules})

    @model_validator(mode="after")
    def _has_controls(self) -> Self:
        if any(results.keys() - self.undefended.keys() for results in self.rules.values()):
            raise ValueError("each setting needs an undefended result")
        return self


def placings(shipped: Board, own: Board | None = None) -> list[Placing]:
    """Rank the rules of both in each setting that `own` has run, overall first."""
    rules = dict(shipped.rules)
    for name, results in own.rules.items() if own else ():
        rules[f"{name} (yours)" if name in shipped.rules else name] = results
    undefended = (own or shipped).undefended
    names = [setting for setting in shipped.undefended if setting in undefended]
    groups = {_OVERALL: names} if len(names) > 1 else {}
    groups |= {setting: [setting] for setting in names}

    found = []
    for title, settings in groups.items():
        entries = {
            rule: [results[setting] for setting in settings]
            for rule, results in rules.items()
            if results.keys() >= set(settings)
        }
        worst = {rule: _by_seed(results) for rule, results in entries.items()}
        places = _places(worst)
        for rule, place in places.items():
            single = None if title == _OVERALL else entries[rule][0]
            placing = Placing(
                rule=rule,
                setting=title,
                place=place,
                ties=tuple(other for other in places if other != rule and places[other] == place),
                accuracy=fmean(worst[rule]),
                spread=stdev(worst[rule]),
                unattacked=fmean(fmean(result.unattacked) for result in entries[rule]),
                undefended=fmean(fmean(undefended[setting].unattacked) for setting in settings),
                rate=single.rate if single else None,
                attack=next(iter(single.attacks), None) if single else None,
                is_shipped=rule in shipped.rules,
            )
            found.append(placing)
    return found


def _places(worst: dict[str, list[float]]) -> dict[str, int]:
    """Return each rule's place, best first. A wide spread must not lift one above a better one."""
    places = {}
    place = 1
    for rule in sorted(worst, key=lambda rule: -fmean(worst[rule])):
        ahead = sum(beats(other, worst[rule]) for other in worst.values())
        place = max(place, 1 + ahead)
        places[rule] = place
    return places


def beats(first: list[float], second: list[float]) -> bool:
    """Whether a two-sided paired t-test puts the first ahead. Both ran on the same seeds."""
    gaps = np.subtract(first, second)
    error = gaps.std(ddof=1) / np.sqrt(len(gaps))
    return bool(gaps.mean() > stdtrit(len(gaps) - 1, (1 + _CONFIDENCE) / 2) * error)


def _by_seed(results: list[Result]) -> list[float]:
    return [fmean(seed) for seed in zip(*(result.worst for result in results), strict=True)]
