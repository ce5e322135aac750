"""The rounds of a run, with its parties in this process or on actors."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from copy import copy
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import ray

from fedrobust.geometry import Array
from fedrobust.lab.attacks import ATTACKS
from fedrobust.lab.scenario.components import Component
from fedrobust.lab.scenario.plug_ins import described
from fedrobust.lab.scenario.settings import Settings
from fedrobust.lab.sweeps.outcomes import Outcome
from fedrobust.lab.training.arrivals import arrivals
from fedrobust.lab.training.hosts import AggregatorHost, ClientHost
from fedrobust.lab.training.messages import Leaves
from fedrobust.lab.training.tally import Tally
from fedrobust.lab.training.tasks import Score
from fedrobust.lab.training.torch_task import TorchTask

_SIDE_BY_SIDE = 16


class InProcess:
    def __init__(self) -> None:
        self.aggregator: Any = AggregatorHost()
        self.hosts: list[Any] = [ClientHost(is_actor=False)]

    def call(self, method: Any, *arguments: Any, returns: int = 1) -> Any:
        return method(*arguments)

    def get(self, answers: list[Any]) -> list[Any]:
        return answers

    def shared(self, data: Component) -> Any:
        return data.value


class OnActors(InProcess):
    def __init__(self, actors: int, *, wants_gpu: bool = False) -> None:
        # Reserving no cores lets any number of actors start on any machine.
        remote: Any = ray.remote(num_cpus=0)
        self.aggregator = remote(AggregatorHost).remote()
        host = remote(ClientHost).options(num_gpus=gpu_share(actors) if wants_gpu else 0)
        self.hosts = [host.remote(is_actor=True) for _ in range(actors)]
        self._stored: dict[str, Any] = {}

    def call(self, method: Any, *arguments: Any, returns: int = 1) -> Any:
        return (method if returns == 1 else method.options(num_returns=returns)).remote(*arguments)

    def get(self, answers: list[Any]) -> list[Any]:
        return ray.get(answers)

    def shared(self, data: Component) -> Any:
        """The data goes to the object store once, not with every run."""
        if data.fingerprint not in self._stored:
            self._stored[data.fingerprint] = ray.put(data.value)
        return self._stored[data.fingerprint]

    def close(self) -> None:
        for actor in (self.aggregator, *self.hosts):
            ray.kill(actor)


def gpu_share(workers: int) -> float:
    """Return how much of a GPU each may ask for, so that all of them fit on the cluster's."""
    resources: Any = ray.cluster_resources
    gpus = int(resources().get("GPU", 0))
    return math.floor(1000 / math.ceil(workers / gpus)) / 1000 if gpus else 0


def simulate(
    runs: Sequence[tuple[str, Settings]],
    parties: InProcess,
    advance: Callable[[float], None] = lambda _: None,
) -> Iterator[Outcome]:
    """Advance several runs side by side, so that no actor idles while a message is on its way."""
    waiting = deque(runs)
    active: deque[tuple[str, Settings, Generator[None, None, Outcome]]] = deque()
    while waiting or active:
        while waiting and len(active) < _SIDE_BY_SIDE:
            key, settings = waiting.popleft()
            active.append((key, settings, _rounds(key, settings, parties)))
        key, settings, rounds = entry = active.popleft()
        try:
            next(rounds)
            active.append(entry)
            advance(1 / settings.rounds)
            continue
        except StopIteration as end:
            yield end.value
        except Exception as error:  # A user's rule, attack or task may raise anything.
            yield failed(key, settings, error)
        for party in (parties.aggregator, *parties.hosts):
            parties.call(party.stop, key)


def failed(key: str, settings: Settings, error: BaseException) -> Outcome:
    return Outcome(
        key=key, settings=settings.resolved, attackers=settings.attackers, failure=described(error)
    )


def _rounds(key: str, settings: Settings, parties: InProcess) -> Generator[None, None, Outcome]:
    """Yield whenever a round is under way."""
    call = parties.call
    server = parties.aggregator
    first_host = parties.hosts[0]
    settings, model = _started(key, settings, parties)
    may_probe = settings.attack.value.search or settings.attack.name not in ATTACKS

    def evaluated(model: Array) -> tuple[Score, float | None]:
        [found] = parties.get([call(first_host.evaluate, key, model)])
        return found  # type: ignore[no-any-return]

    def measured(model: Array) -> list[float]:
        if settings.metric.value is None:
            return []
        return parties.get([call(first_host.measure, key, model)])

    tally = Tally(settings)
    models = {0: model}
    last_aggregate = None
    optimizer_state = None
    for round, roll in enumerate(islice(arrivals(settings), settings.rounds)):
        honest = [call(host.train, key, roll.turns, models) for host in parties.hosts]
        defence = call(server.defence, key) if may_probe else None
        known = round, roll.attackers, model, last_aggregate, defence
        forged, honest_mean = call(first_host.attack, key, *known, *honest, returns=2)
        in_the_clear = [] if settings.secure_bucket_size else honest
        leaves = Leaves.of(settings, model, round)
        answer = call(server.aggregate, key, leaves, forged, *in_the_clear)
        yield
        (result, copies), honest_mean = parties.get([answer, honest_mean])
        tally.add_round(round, roll, result, copies)
        last_aggregate = None if result is None else result.value
        if last_aggregate is not None:
            with np.errstate(all="ignore"):
                model, optimizer_state = _stepped(
                    settings, round, model, last_aggregate, optimizer_state
                )
        done = round + 1
        if done % settings.evaluate_every == 0 or done in (settings.rounds, tally.stop):
            tally.add_record(done, *evaluated(model), result, honest_mean)
            tally.metrics += measured(model)
        models = {old: models[old] for old in roll.awaited} | {done: model}

    if settings.repair_samples:
        [model] = parties.get([call(first_host.repair, key, model)])
        tally.add_repair(*evaluated(model))
        tally.metrics[-1:] = measured(model)
    unattacked = settings._unattacked_model
    outcome = tally.outcome(key, None if unattacked is None else evaluated(unattacked)[1])
    if settings.save_model:
        task = settings.task.value
        outcome._model = (
            task._flat.named(model) if isinstance(task, TorchTask) else {"model": model}
        )
    return outcome


def _started(key: str, settings: Settings, parties: InProcess) -> tuple[Settings, Array]:
    """Tell the parties of a new run. Return its settings, with a task of its own, and its model."""
    task = copy(settings.task.value)  # `initial` may fit it to this run's data.
    settings = settings.model_copy(update={"task": replace(settings.task, value=task)})
    rng = np.random.default_rng([settings.seed, 0])
    model = np.asarray(task.initial(settings.shaped(settings.data.value.training), rng), np.float32)

    shares = np.array_split(np.arange(settings.honest), len(parties.hosts))
    shares[0] = np.r_[shares[0], settings.honest : settings.clients]
    known = settings.with_data(None), parties.shared(settings.data), model
    started = []
    for host, share in zip(parties.hosts, shares, strict=True):
        started.append(parties.call(host.start, key, share.tolist(), *known))
    aggregator = settings.aggregator(Leaves.of(settings, model, 0).split(model))
    started.append(parties.call(parties.aggregator.start, key, aggregator))
    parties.get(started)
    return settings, model


def _stepped(
    settings: Settings, round: int, model: Array, aggregate: Array, state: Any
) -> tuple[Array, Any]:
    """Return the next model and optimiser state. Buffers are averaged, never optimised."""
    change = settings.rate(round) * aggregate
    parameters = slice(len(model) - getattr(settings.task.value, "buffer_size", 0))
    step, state = settings.server_optimizer.value(change[parameters].copy(), state)
    rate = settings.server_learning_rate * settings.server_schedule.value(round, settings.rounds)
    change[parameters] = rate * step
    return model - change, state
