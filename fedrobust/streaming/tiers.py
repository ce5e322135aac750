"""Two levels: edges that average their clients into buckets, and a root that reweighs them."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from fedrobust.checks import check_whole
from fedrobust.rounds.policy import checked_id
from fedrobust.rules.round import ClientId
from fedrobust.streaming.aggregator import Aggregator, open_round_of
from fedrobust.streaming.open_round import Receipt
from fedrobust.streaming.transactions import Transactions, Undo


class Root(Protocol):
    @property
    def byzantine(self) -> int | float: ...

    def submit(
        self, client_id: ClientId, update: Any, *, count: float = 1, round: int | None = None
    ) -> Receipt: ...


@dataclass(frozen=True)
class EdgeReport:
    """One round of an edge, as its `close_round` returns it. `Tiers` has an example.

    Attributes:
        round: The round's number.
        means: Each bucket's mean, with the structure of an update.
        counts: The samples that each mean stands for.
        clients: The clients in each bucket.
    """

    round: int
    means: list[Any]
    counts: list[float]
    clients: list[list[ClientId]]


class Edge:
    """Screens and averages its clients. It filters nothing, so they may all be attackers."""

    def __init__(self, like: Any, *, buckets: int, seed: int | None, round: int) -> None:
        self._current = open_round_of(Aggregator(like, byzantine=0, buckets=buckets, seed=seed))
        self._current.round = check_whole("round", round, least=0)
        self._transactions = Transactions()

    def submit(
        self, client_id: ClientId, update: Any, *, count: float = 1, round: int | None = None
    ) -> Receipt:
        """As `Aggregator.submit`."""
        client = checked_id(client_id)
        checked = self._current.screened(update, count)

        def admit(undo: Undo) -> Receipt:
            current = self._current
            return current.admit(client, checked, current.round if round is None else round, undo)

        return self._transactions.run(admit)

    def close_round(self) -> EdgeReport:
        """Return the report to send upward, which may be empty, and open the next round."""
        return self._transactions.run(self._close)

    def _close(self, undo: Undo) -> EdgeReport:
        current = self._current
        undo.assign(self, "_current", current.discarded())
        buffer = current.buffer
        report = EdgeReport(current.round, [], [], [])
        if not buffer.counts:
            return report
        clients = buffer.clients()
        bucket_of = buffer.bucketing(attackers=0).bucket_of
        discrete = {place: part.discrete for place, part in buffer.parts()}
        for place, row in enumerate(buffer.points().rows.copied()):
            members = [clients[index] for index in np.flatnonzero(bucket_of == place)]
            report.means.append(current.settings.layout.rebuild(row, discrete[place]))
            report.counts.append(sum(buffer.counts[client] for client in members))
            report.clients.append(members)
        return report


@dataclass(frozen=True, kw_only=True)
class Tiers:
    """The budget of a two-level system, in which each client reports to one edge.

    Attributes:
        byzantine: The most Byzantine clients in all. Each spoils one bucket mean.
        edge_buckets: The most bucket means that an edge sends.
        byzantine_edges: The most Byzantine edges. Each spoils all of its means.

    Raises:
        ValueError: If one is not a whole number in its range.

    Examples:
        >>> tiers = Tiers(byzantine=1, edge_buckets=3)
        >>> root = Aggregator(like=0.0, byzantine=tiers.root_budget)
        >>> edge = tiers.edge(like=0.0)
        >>> receipts = [edge.submit(*sent) for sent in enumerate([1.0, 3.0, 900.0])]
        >>> receipts = tiers.deliver(root, "north", edge.close_round())
        >>> root.close_round().value
        2.0
    """

    byzantine: int
    edge_buckets: int
    byzantine_edges: int = 0

    def __post_init__(self) -> None:
        check_whole("byzantine", self.byzantine, least=0)
        check_whole("edge_buckets", self.edge_buckets, least=1)
        check_whole("byzantine_edges", self.byzantine_edges, least=0)

    @property
    def root_budget(self) -> int:
        """The `byzantine` that the root needs."""
        return self.byzantine + self.byzantine_edges * self.edge_buckets

    def edge(self, like: Any, *, seed: int | None = None, round: int = 0) -> Edge:
        """Make an edge.

        Args:
            like: A model with the structure that every update must have.
            seed: Fixes who shares a bucket. Keep it from the clients, or leave it out.
            round: The number of its first round.

        Returns:
            An object with `Aggregator`'s `submit`, and a `close_round` that gives an `EdgeReport`.
        """
        return Edge(like, buckets=self.edge_buckets, seed=seed, round=round)

    def deliver(self, root: Root, edge_id: ClientId, report: EdgeReport) -> list[Receipt]:
        """Submit an edge's means to the root, as the clients `"'edge_id'/0"` and so on.

        Args:
            root: An aggregator of any kind.
            edge_id: An int or a string, which stays the same from round to round.
            report: What the edge sent. A malformed one is rejected, and does not raise.

        Returns:
            A receipt for each mean, or one for a report that was rejected whole.

        Raises:
            ValueError: If the root's budget is less than `root_budget`.
        """
        budget = root.byzantine
        if isinstance(budget, float) or budget < self.root_budget:
            raise ValueError(
                f"the root has byzantine={budget}, but {self.root_budget} of the bucket "
                f"means may be spoilt; build it with byzantine=tiers.root_budget"
            )
        edge = checked_id(edge_id)
        if not (
            isinstance(report, EdgeReport)
            and isinstance(report.means, list)
            and isinstance(report.counts, list)
            and len(report.counts) == len(report.means) <= self.edge_buckets
        ):
            return [Receipt(False, f"not a report of at most {self.edge_buckets} means and counts")]
        return [
            root.submit(f"{edge!r}/{place}", mean, count=count, round=report.round)
            for place, (mean, count) in enumerate(zip(report.means, report.counts, strict=True))
        ]
