"""Training rounds on Ray actors."""

from collections import deque
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np
import ray

from fedrobust.distributed.session import ray_session
from fedrobust.geometry import Array
from fedrobust.lab.clients import ClientHost
from fedrobust.lab.host import AggregatorHost
from fedrobust.lab.scenario import Scenario
from fedrobust.lab.task import Samples, accuracy, digits, initial_model


class Record(NamedTuple):
    """One round of one run. `error` is the aggregate's distance from the honest mean."""

    rule: str
    attack: str
    seed: int
    round: int
    accuracy: float
    error: float
    attacker_weight: float
    rejected: int


def simulate(
    scenarios: Sequence[Scenario], *, actors: int = 2, address: str | None = None
) -> Generator[Record]:
    """Yield each round's record, with every run's clients spread over `actors` actors.

    The runs advance side by side, so that no actor idles while a message is on its way.
    """
    training, held_out = digits()
    with ray_session(address=address):
        # Reserving no cores lets any number of actors start on any machine.
        aggregator: Any = ray.remote(num_cpus=0)(AggregatorHost).remote()
        hosts: list[Any] = [
            ray.remote(num_cpus=0)(ClientHost).remote(training) for _ in range(actors)
        ]
        try:
            runs = deque(
                _Run(number, scenario, initial_model(training), hosts, aggregator)
                for number, scenario in enumerate(scenarios)
            )
            while runs:
                run = runs.popleft()
                yield run.finish_round(held_out)
                if run.round < run.scenario.rounds:
                    run.begin_round()
                    runs.append(run)
        finally:
            for actor in (aggregator, *hosts):
                ray.kill(actor)


class _Run:
    """The driver's side of a run, which always has one round under way."""

    def __init__(
        self, number: int, scenario: Scenario, model: Array, hosts: list[Any], aggregator: Any
    ) -> None:
        self.scenario = scenario
        self.round = 0
        self._number = number
        self._model = model
        self._hosts = hosts[: scenario.honest]
        self._aggregator = aggregator
        settings = scenario.model_dump(include={"byzantine", "rule", "buckets", "seed"})
        started = [aggregator.start.remote(number, model, settings)]
        ranges = np.array_split(np.arange(scenario.honest), len(self._hosts))
        for host, clients in zip(self._hosts, ranges, strict=True):
            started.append(host.start.remote(number, scenario, clients.tolist()))
        ray.get(started)
        self.begin_round()

    def begin_round(self) -> None:
        self.round += 1
        honest = [host.train.remote(self._number, self._model) for host in self._hosts]
        attack = self._hosts[0].attack.options(num_returns=2)
        forged, honest_mean = attack.remote(self._number, *honest)
        self._awaited = [
            self._aggregator.aggregate.remote(self._number, *honest, forged),
            honest_mean,
        ]

    def finish_round(self, held_out: Samples) -> Record:
        result, honest_mean = ray.get(self._awaited)
        self._model = self._model - self.scenario.learning_rate * result.value
        return Record(
            self.scenario.rule,
            self.scenario.attack,
            self.scenario.seed,
            self.round,
            accuracy(self._model, held_out),
            float(np.linalg.norm(result.value - honest_mean)),
            float(result.weights[self.scenario.honest :].sum()),
            len(result.rejected),
        )
