"""An `Aggregator` inside a Ray actor."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import ray

from fedrobust.geometry import Array
from fedrobust.rules.rule import ClientId
from fedrobust.streaming.aggregator import Aggregator
from fedrobust.streaming.tally import RoundResult


class Parcel(NamedTuple):
    """Several clients' updates, which lie in the object store."""

    clients: Sequence[ClientId]
    stored: "ray.ObjectRef[Array]"

    @classmethod
    def pack(cls, clients: Sequence[ClientId], updates: Array) -> "Parcel":
        return cls(clients, ray.put(updates))


def unpack(parcels: Sequence[Parcel]) -> list[Array]:
    return ray.get([parcel.stored for parcel in parcels])


class AggregatorHost:
    """Serves several runs at once, since starting an actor takes longer than a short run."""

    def __init__(self) -> None:
        self._aggregators: dict[int, Aggregator] = {}

    def start(self, run: int, like: Any, settings: dict[str, Any]) -> None:
        self._aggregators[run] = Aggregator(like, **settings)

    def aggregate(self, run: int, *parcels: Parcel) -> RoundResult:
        aggregator = self._aggregators[run]
        for clients, updates in zip((p.clients for p in parcels), unpack(parcels), strict=True):
            for client, update in zip(clients, updates, strict=True):
                aggregator.submit(client, update)
        return aggregator.close_round()
