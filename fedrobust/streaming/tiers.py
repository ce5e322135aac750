"""Two levels: edges that average their clients into buckets, and a root that reweighs them."""

import threading
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from fedrobust.checks import check_whole
from fedrobust.rounds.trusted import checked_id
from fedrobust.rules.rule import ClientId
from fedrobust.streaming.aggregator import Aggregator, open_round_of
from fedrobust.streaming.open_round import Receipt, screened


class Root(Protocol):
    @property
    def byzantine(self) -> int | float: ...

    def submit(
        self, client_id: ClientId, update: Any, *, count: float = 1, round: int | None = None
    ) -> Receipt: ...


@dataclass(frozen=True)
class EdgeReport:
    """One round of an edge: bucket means, their counts, and the clients in each."""

    round: int
    means: list[Any]
    counts: list[float]
    clients: list[list[ClientId]]


class Edge:
    """Screens and averages its clients. It filters nothing, so they may all be attackers."""

    def __init__(self, like: Any, *, buckets: int, seed: int | None, round: int) -> None:
        self._current = open_round_of(Aggregator(like, byzantine=0, buckets=buckets, seed=seed))
        self._current.round = check_whole("round", round, least=0)
        self._lock = threading.Lock()

    def submit(
        self, client_id: ClientId, update: Any, *, count: float = 1, round: int | None = None
    ) -> Receipt:
        """As `Aggregator.submit`."""
        client = checked_id(client_id)
        checked = screened(self._current.settings.layout, update, count)
        with self._lock:
            return self._current.admit(
                client, checked, self._current.round if round is None else round
            )

    def close_round(self) -> EdgeReport:
        """Return the report to send upward, which may be empty, and open the next round."""
        with self._lock:
            current, self._current = self._current, self._current.discarded()
        report = EdgeReport(current.round, [], [], [])
        if current.buffer.counts:
            clients, buckets = current.buffer.bucketing(attackers=0)
            discrete = {place: part.discrete for place, part in current.buffer.parts()}
            for place, row in enumerate(current.buffer.points().rows.copied()):
                members = [clients[index] for index in np.flatnonzero(buckets.bucket_of == place)]
                report.means.append(current.settings.layout.rebuild(row, [discrete[place]]))
                report.counts.append(sum(current.buffer.counts[client] for client in members))
                report.clients.append(members)
        return report


@dataclass(frozen=True, kw_only=True)
class Tiers:
    """The budget of a two-level system, in which each client reports to one edge.

    Attributes:
        byzantine: The most Byzantine clients in all. Each spoils one bucket mean.
        edge_buckets: The most bucket means that an edge sends.
        byzantine_edges: The most Byzantine edges. Each spoils all of its means.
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
        """Return an edge whose first round is `round`."""
        return Edge(like, buckets=self.edge_buckets, seed=seed, round=round)

    def deliver(self, root: Root, edge_id: ClientId, report: EdgeReport) -> list[Receipt]:
        """Submit the report's means to the root, as the clients `"'edge_id'/0"` and so on."""
        if isinstance(root.byzantine, float) or root.byzantine < self.root_budget:
            raise ValueError(
                f"the root has byzantine={root.byzantine}, but {self.root_budget} of the bucket "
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
