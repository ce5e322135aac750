"""Which buckets can take part in a round, on a network where nodes come and go."""

import random
from collections.abc import Collection
from typing import cast

from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.criterion import Criterion

from fedrobust.checks import QuorumError
from fedrobust.streaming.secure import BucketPlan


class Roster:
    """Keeps each node in its bucket while it is offline, and each bucket's sum to the same nodes.

    Two sums that differ by one member would show that member's update.

    Attributes:
        buckets: Each bucket's members, online or not.
    """

    def __init__(self, plan: BucketPlan, *, allows_gaps: bool) -> None:
        self.buckets: dict[str, list[str]] = {}
        self._plan = plan
        self._allows_gaps = allows_gaps
        self._summed: set[str] = set()

    def enrol(self, online: Collection[str]) -> set[str]:
        """Deal the newcomers into new buckets, and return those that are too few for one.

        Raises:
            QuorumError: If the first deal would lack an honest majority.
        """
        try:
            dealt = self._plan.deal(set(online).union(*self.buckets.values()))
            self.buckets = cast(dict[str, list[str]], dealt)
        except QuorumError:
            if not self.buckets:
                raise
        return set(online).difference(*self.buckets.values())

    def absences(self, online: Collection[str]) -> dict[str, str]:
        """Return why each bucket that cannot be summed now sits out."""
        found = {}
        for name, members in self.buckets.items():
            offline = sorted(node for node in members if node not in online)
            is_short = len(members) - len(offline) < self._plan.least_survivors
            if offline and (is_short or not self._allows_gaps):
                found[name] = (
                    f"it waits for node {', '.join(offline)} to come online. If a node has left "
                    f"for good, pass its id to SecureBuckets.forget"
                )
            elif is_short:
                found[name] = "it has lost too many members, and waits for newcomers"
        return found

    def required(self, name: str) -> set[str]:
        """Return the members that the bucket's next sum must hold."""
        is_fixed = name in self._summed and not self._allows_gaps
        return set(self.buckets[name]) if is_fixed else set()

    def settle(self, name: str, summed: set[str]) -> list[str]:
        """Let a bucket's first sum fix its members, and return notices."""
        if not summed or self._allows_gaps:
            return []
        self._summed.add(name)
        left_out = set(self.buckets[name]) - summed
        self.forget(left_out)
        return [
            f"Node {node} missed the first sum of {name}. A later sum with it would give its "
            f"update away, so it waits for a new bucket."
            for node in sorted(left_out)
        ]

    def forget(self, nodes: set[str]) -> None:
        self._plan._remove(nodes)
        for name, members in self.buckets.items():
            self.buckets[name] = [node for node in members if node not in nodes]


class WholeBuckets(ClientManager):
    """Samples whole buckets, and never fewer than the rule needs."""

    def __init__(self, buckets: list[list[ClientProxy]], least: int) -> None:
        self._buckets = buckets
        self._least = least

    def all(self) -> dict[str, ClientProxy]:
        return {proxy.cid: proxy for bucket in self._buckets for proxy in bucket}

    def num_available(self) -> int:
        return len(self.all())

    def wait_for(self, num_clients: int, timeout: int = 0) -> bool:
        return self.num_available() >= num_clients

    def sample(
        self,
        num_clients: int,
        min_num_clients: int | None = None,
        criterion: Criterion | None = None,
    ) -> list[ClientProxy]:
        chosen: list[ClientProxy] = []
        for taken, bucket in enumerate(random.sample(self._buckets, len(self._buckets))):
            if not num_clients or (taken >= self._least and len(chosen) >= num_clients):
                break
            chosen += [proxy for proxy in bucket if criterion is None or criterion.select(proxy)]
        return chosen

    def register(self, client: ClientProxy) -> bool:
        raise TypeError("the buckets are dealt already; register with the context's own manager")

    def unregister(self, client: ClientProxy) -> None:
        raise TypeError("the buckets are dealt already; unregister with the context's own manager")
