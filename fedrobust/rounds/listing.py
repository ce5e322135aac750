"""The updates of one call, which go by their names or by their places."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fedrobust.rounds import warnings
from fedrobust.rounds.policy import Policy, checked_id
from fedrobust.rules.round import ClientId
from fedrobust.updates import Batch, as_updates, screen_batch
from fedrobust.updates.batch import screen_counts


class Listing(NamedTuple):
    """Each client's update and count, and the places of those who are not excluded."""

    clients: Sequence[ClientId]
    updates: Any
    counts: Any
    included: Sequence[int]

    @classmethod
    def of(cls, updates: Any, counts: Any, policy: Policy) -> "Listing":
        clients: Sequence[ClientId]
        if isinstance(updates, Mapping):
            clients = [checked_id(name, "each name in updates") for name in updates]
            counts = _in_order(counts, clients) if isinstance(counts, Mapping) else counts
            _check_not_one_model(list(updates.values()))
            listed = as_updates(list(updates.values()))
            known = f"names among {warnings.listed([repr(name) for name in clients])}"
        else:
            listed = as_updates(updates)
            clients = range(len(listed))
            known = f"indices from 0 to {len(clients) - 1}"
        for option, named in ("trusted", policy.trusted), ("excluded", policy.excluded):
            for client in named:
                if client not in clients:
                    raise ValueError(f"{option} must hold {known}, got {client!r}")
        included: Sequence[int] = range(len(clients))
        if policy.excluded:
            included = [place for place in included if clients[place] not in policy.excluded]
        return cls(clients, listed, counts, included)

    def screened(self, attackers: int, low_rank: bool) -> Batch:
        """Return the batch. The excluded are among its rejected, and have no vote on its layout."""
        size = len(self.clients)
        if len(self.included) == size:
            return screen_batch(self.updates, self.counts, attackers, low_rank)
        screen_counts(self.counts, size, {})  # It refuses too few or too many.
        updates = [self.updates[place] for place in self.included]
        counts = None if self.counts is None else [*self.counts]
        counts = counts and [counts[place] for place in self.included]
        batch = screen_batch(updates, counts, attackers, low_rank)
        rejected = dict.fromkeys(set(range(size)).difference(self.included), warnings.EXCLUDED)
        rejected |= {self.included[index]: why for index, why in batch.rejected.items()}
        accepted = np.array(self.included)[batch.accepted]
        return replace(batch, accepted=accepted, rejected=dict(sorted(rejected.items())))


def _check_not_one_model(updates: list[Any]) -> None:
    """A state dict is a mapping too, but its arrays would agree on no shape."""
    shapes = Counter(getattr(update, "shape", None) for update in updates)
    if shapes and None not in shapes and 2 * max(shapes.values()) <= len(updates):
        raise TypeError(
            "updates must hold one update per client, but this mapping's arrays differ in shape, "
            "as a single model's do; pass a list of such models, or a mapping from names to them"
        )


def _in_order(counts: Mapping[Any, Any], clients: Sequence[ClientId]) -> list[Any]:
    missing = [repr(client) for client in clients if client not in counts]
    if missing:
        raise ValueError(f"counts has no entry for {warnings.listed(missing)}")
    return [counts[client] for client in clients]
