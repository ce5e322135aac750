"""Simulated clients, many to an actor."""

import numpy as np

from fedrobust.geometry import Array
from fedrobust.lab.attacks import ATTACKS
from fedrobust.lab.host import Parcel, unpack
from fedrobust.lab.scenario import Scenario
from fedrobust.lab.task import Samples, gradient


class HonestClient:
    """Sends a running average of gradients on its own shard.

    Its shard and its random stream follow from its id, so it acts the same on any actor.
    """

    def __init__(self, scenario: Scenario, training: Samples, client: int) -> None:
        order = np.random.default_rng(scenario.seed).permutation(len(training.labels))
        self._shard = training.take(order[client :: scenario.honest])
        self._rng = np.random.default_rng([scenario.seed, 1 + client])
        self._scenario = scenario
        self._velocity: Array | float = 0.0

    def update(self, model: Array) -> Array:
        chosen = self._rng.permutation(len(self._shard.labels))[: self._scenario.batch_size]
        step = gradient(model, self._shard.take(chosen))
        momentum = self._scenario.momentum
        self._velocity = momentum * self._velocity + (1 - momentum) * step
        return self._velocity


class ClientHost:
    """The actor for a range of honest clients in each run. Any host can also play the attackers."""

    def __init__(self, training: Samples) -> None:
        self._training = training
        self._scenarios: dict[int, Scenario] = {}
        self._clients: dict[int, dict[int, HonestClient]] = {}

    def start(self, run: int, scenario: Scenario, clients: list[int]) -> None:
        self._scenarios[run] = scenario
        self._clients[run] = {c: HonestClient(scenario, self._training, c) for c in clients}

    def train(self, run: int, model: Array) -> Parcel:
        updates = np.array([client.update(model) for client in self._clients[run].values()])
        return Parcel.pack(list(self._clients[run]), updates)

    def attack(self, run: int, *honest: Parcel) -> tuple[Parcel, Array]:
        """Return the forged updates, and the honest mean that they are meant to hide."""
        scenario = self._scenarios[run]
        seen = np.concatenate(unpack(honest))
        forged = ATTACKS[scenario.attack](seen, scenario.byzantine)
        return Parcel.pack(range(len(seen), len(seen) + len(forged)), forged), seen.mean(axis=0)
