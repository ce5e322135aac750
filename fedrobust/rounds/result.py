"""What a round returns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from fedrobust.caching import cached_property
from fedrobust.checks import CodedWarning
from fedrobust.geometry import Array
from fedrobust.rounds.certificate import Certificate
from fedrobust.rounds.log import Entry, append_round
from fedrobust.rounds.verdicts import Verdict, is_outvoted, verdicts_of
from fedrobust.rules.round import ClientId


@dataclass(frozen=True, eq=False)
class Result:
    """One round's aggregate.

    Attributes:
        value: The aggregate, with the structure, shapes and dtypes of one update.
        weights: One per update, in input order. They sum to 1; a rejected update has 0. Where
            a rule's aggregate is no weighted mean, they are each update's share of the influence.
        rejected: The reason for each rejected update, by its place in that order.
        spectral_norm: The top eigenvalue of the covariance under `weights`. With bucketing, it is
            that of the bucket means.
        byzantine: The number of attackers that the rule allowed for, after rejections.
        buckets: The number of buckets that were used.
        sketched: Whether inner products came from a random sketch, and not from the full updates.
            If so, `spectral_norm` is an estimate, and tends to be high.
        weighed: False if a rule of your own gave only a value. `weights` are then merely equal.
        warnings: Sentences on what went amiss and what to do about it. Empty when all is well.
            Each is a `str` with a `code`, which stays the same when the wording changes.
        suspects: The clients that look faulty in this round. The warnings say how.
        correction: With `observe=True`, how far the robust aggregate lay from `value`, which is
            then the undefended one. All else describes the robust one. Otherwise it is None.

    Examples:
        >>> import fedrobust as fr
        >>> result = fr.aggregate([[1.0], [3.0], [900.0]], byzantine=1)
        >>> result.value, result.weights
        (array([2.]), array([0.5, 0.5, 0. ]))
    """

    value: Any
    weights: Array
    rejected: dict[int, str]
    spectral_norm: float
    byzantine: int
    buckets: int
    _certificate: Certificate = field(repr=False)
    sketched: bool = field(default=False, kw_only=True)
    weighed: bool = field(default=True, kw_only=True)
    warnings: list[CodedWarning] = field(default_factory=list, kw_only=True)
    suspects: list[ClientId] = field(default_factory=list, kw_only=True)
    correction: float | None = field(default=None, kw_only=True)
    _distances: Array | None = field(default=None, kw_only=True, repr=False)
    _names: Sequence[ClientId] | None = field(default=None, kw_only=True, repr=False)
    # The budget that would have covered the updates that look wrong.
    _needed: int = field(default=0, kw_only=True, repr=False)
    # Each client's share of the capped counts. A result from an older checkpoint has none.
    _shares: Array | None = field(default=None, kw_only=True, repr=False)

    @cached_property
    def verdicts(self) -> dict[ClientId, Verdict]:
        """What became of each client's update: by id, or in `aggregate` by name or index."""
        clients = self._clients
        return verdicts_of(clients, self.weights, self._shares, self.rejected, self._distances)

    def append_to(self, log: str | os.PathLike[str]) -> None:
        """Add the verdicts, budget and warnings to a log that `fedrobust report` can show.

        Args:
            log: The file. It is made if it does not exist.

        Raises:
            ValueError: If the file holds something other than such a log.
            OSError: If it cannot be written.
        """
        append_round(log, self._entry())

    def error_bound(self, honest_variance: float) -> float:
        """Prove a limit on the distance from `value` to the honest clients' mean.

        It holds, up to rounding, whenever the stated budget covers the attackers. After a sketch,
        it is wider, and holds with probability at least 99% if the seed was secret.

        Args:
            honest_variance: No eigenvalue of the honest updates' covariance is above this. Mean and
                covariance are those of the accepted honest updates, weighted by capped counts.

        Returns:
            The limit. It is infinite if attackers might hold all of the weight.

        Raises:
            ValueError: If the variance is negative.

        Examples:
            >>> import fedrobust as fr
            >>> result = fr.aggregate([[1.0], [3.0], [2.0], [900.0]], byzantine=1)
            >>> bool(abs(result.value[0] - 2) <= result.error_bound(honest_variance=1) < 3)
            True
        """
        if not honest_variance >= 0:
            raise ValueError(f"honest_variance must be 0 or more, got {honest_variance}")
        return self._certificate.distance(self.spectral_norm, float(honest_variance))

    @property
    def _clients(self) -> Sequence[ClientId]:
        return self._names or range(len(self.weights))

    def _entry(self) -> Entry:
        return Entry(
            verdicts=self.verdicts,
            byzantine=self.byzantine,
            warnings=self.warnings,
            suspects=self.suspects,
            needed=max(self._needed, sum(map(is_outvoted, self.verdicts.values()))),
            correction=self.correction,
        )


@dataclass(frozen=True, eq=False)
class RoundResult(Result):
    """The `Result` of an aggregator's round.

    Attributes:
        clients: That round's clients, each once, in order of first arrival. `weights` and the keys
            of `rejected` follow this order; `verdicts` goes by id.
        round: The round's number.
        refused: By id, why an update was no part of the round: it was a duplicate, late, early or
            excluded. Only the first 10,000 such clients are listed.

    Examples:
        >>> import fedrobust as fr
        >>> aggregator = fr.Aggregator(like=0.0, byzantine=0)
        >>> receipts = [aggregator.submit(client, 1.0) for client in (7, 3, 7)]
        >>> result = aggregator.close_round()
        >>> result.round, result.clients, result.refused
        (0, [7, 3], {7: 'duplicate: this client has already submitted'})
    """

    clients: list[ClientId]
    round: int
    refused: dict[ClientId, str] = field(default_factory=dict, kw_only=True)

    def append_to(self, log: str | os.PathLike[str]) -> None:
        """As `Result.append_to`, with the round's number and the updates that were refused."""
        append_round(log, self._entry()._replace(round=self.round, refused=self.refused))

    @property
    def _clients(self) -> Sequence[ClientId]:
        return self.clients


def parts_of(result: Result) -> dict[str, Any]:
    """Return the arguments that would make this result again."""
    return {part.name: getattr(result, part.name) for part in fields(result)}
