"""What is written down about a run as it goes."""

import math
from statistics import fmean
from typing import Any

import numpy as np

from fedrobust.geometry import Array
from fedrobust.lab.scenario.settings import Settings
from fedrobust.lab.sweeps.outcomes import Outcome, Record
from fedrobust.lab.training.arrivals import Roll
from fedrobust.lab.training.detection import detection
from fedrobust.lab.training.tasks import Score
from fedrobust.rounds.result import RoundResult
from fedrobust.rounds.verdicts import kept_shares


class Tally:
    """Collects each round's weights and verdicts, and each evaluation."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.metrics: list[float] = []
        self._records: list[Record] = []
        self._times: list[float] = []
        self._staleness: list[float | None] = []
        self._weights: list[list[float | None]] = []
        self._kept: list[Array] = []
        self._is_hostile: list[Array] = []
        self._unrepaired: Record | None = None
        buckets = settings.secure_buckets()[0] if settings.secure_bucket_size else []
        self._members = {max(members): members for members in buckets}
        stop = settings.attack.value.stop
        self.stop: int | None = stop if stop is not None and stop < settings.rounds else None

    def add_round(
        self, round: int, roll: Roll, result: RoundResult | None, copies: list[list[int]]
    ) -> None:
        """A secure bucket's weight is shared out evenly among its members."""
        settings = self._settings
        weights: list[float | None] = [None] * settings.clients
        self._weights.append(weights)
        self._times.append(roll.time)
        ages = [round - turn.round for turn in roll.turns]
        self._staleness.append(fmean(ages) if ages else None)
        if result is None:
            return
        for client, weight in zip(result.clients, result.weights.round(5).tolist(), strict=True):
            members = self._members.get(int(client), [int(client) % settings.clients])
            for member in members:
                weights[member] = weight / len(members)
        if result.weighed and result._shares is not None:
            is_attack = settings.attack.value.is_active(round)
            kept = kept_shares(result.weights, result._shares)
            for clients in copies:  # If one copy was chosen, the update has got through.
                is_copy = np.isin(result.clients, clients)
                kept[is_copy] = kept[is_copy].max(initial=0)
            self._kept.append(kept)
            self._is_hostile.append((np.array(result.clients) >= settings.honest) & is_attack)

    def add_record(
        self,
        round: int,
        score: Score,
        backdoor: float | None,
        result: RoundResult | None,
        honest_mean: Array | None,
    ) -> None:
        record = Record(round, score.accuracy, None, None, 0, _finite(score.loss), backdoor)
        if result is not None:
            record = record._replace(rejected=len(result.rejected))
        if result is not None and honest_mean is not None:
            with np.errstate(all="ignore"):
                record = record._replace(error=_finite(np.linalg.norm(result.value - honest_mean)))
        if result is not None and result.weighed:
            is_hostile = np.array(result.clients) >= self._settings.honest
            record = record._replace(attacker_weight=float(result.weights[is_hostile].sum()))
        self._records.append(record)

    def add_repair(self, score: Score, backdoor: float | None) -> None:
        """The last record is to describe the model that would be used."""
        self._unrepaired = self._records[-1]
        self._records[-1] = self._unrepaired._replace(
            accuracy=score.accuracy, loss=_finite(score.loss), backdoor=backdoor
        )

    def outcome(self, key: str, unattacked: float | None) -> Outcome:
        settings = self._settings
        found = None
        if self._kept:
            found = detection(np.concatenate(self._kept), np.concatenate(self._is_hostile))
        outcome = Outcome(
            key=key,
            settings=settings.resolved,
            attackers=settings.attackers,
            records=self._records,
            weights=self._weights,
            detection=found,
            unattacked=unattacked,
            stop=self.stop,
            unrepaired=self._unrepaired,
            times=self._times,
            staleness=self._staleness,
            metrics=list(map(_finite, self.metrics)),
            options=settings.options,
        )
        if outcome.skipped == settings.rounds:
            raise ValueError(
                f"no round closed: none had enough usable updates for a budget of "
                f"{settings.round_budget}; lower that, or let more clients arrive in time"
            )
        return outcome


def _finite(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None
