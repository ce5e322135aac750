"""The rounds of a run, with its parties in this process or on actors."""

import math
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from copy import copy
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import ray

from fedrobust.geometry import Array
from fedrobust.lab.arrivals import arrivals
from fedrobust.lab.attacks import ATTACKS, Backdoor
from fedrobust.lab.components import Component
from fedrobust.lab.hosts import AggregatorHost, ClientHost, Leaves
from fedrobust.lab.outcomes import Outcome, Record
from fedrobust.lab.settings import Settings
from fedrobust.rounds.result import RoundResult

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
    def __init__(self, actors: int) -> None:
        # Reserving no cores lets any number of actors start on any machine.
        remote: Any = ray.remote(num_cpus=0)
        self.aggregator = remote(AggregatorHost).remote()
        self.hosts = [remote(ClientHost).remote(is_actor=True) for _ in range(actors)]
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
    cause = getattr(error, "cause", error)
    failure = f"{type(cause).__name__}: {cause}"
    frames = traceback.extract_tb(cause.__traceback__)
    if frames and not any(part in frames[-1].filename for part in ("fedrobust", "site-packages")):
        failure += f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})"
    return Outcome(
        key=key, settings=settings.resolved, attackers=settings.attackers, failure=failure
    )


def _rounds(key: str, settings: Settings, parties: InProcess) -> Generator[None, None, Outcome]:
    """Yield whenever a round is under way."""
    call, server, hosts = parties.call, parties.aggregator, parties.hosts
    rng = np.random.default_rng([settings.seed, 0])
    task = copy(settings.task.value)  # `initial` may fit it to this run's data.
    settings = settings.model_copy(update={"task": replace(settings.task, value=task)})
    model = np.asarray(task.initial(settings.shaped(settings.data.value.training), rng), np.float32)
    shares = np.array_split(np.arange(settings.honest), len(hosts))
    shares[0] = np.r_[shares[0], settings.honest : settings.clients]
    known = settings.with_data(None), parties.shared(settings.data), model
    started = [call(h.start, key, s.tolist(), *known) for h, s in zip(hosts, shares, strict=True)]
    parties.get(
        [
            *started,
            call(
                server.start, key, settings.aggregator(Leaves.of(settings, model, 0).split(model))
            ),
        ]
    )
    may_probe = settings.attack.value.search or settings.attack.name not in ATTACKS

    records, weights, models = [], [], {0: model}
    last = optimizer_state = None
    for round, (turns, attackers, awaited) in enumerate(
        islice(arrivals(settings), settings.rounds)
    ):
        honest = [call(host.train, key, turns, models) for host in hosts]
        defence = call(server.defence, key) if may_probe else None
        forged, honest_mean = call(
            hosts[0].attack, key, round, attackers, model, last, defence, *honest, returns=2
        )
        answers = [
            call(server.aggregate, key, Leaves.of(settings, model, round), forged, *honest),
            honest_mean,
        ]
        yield
        result, honest_mean = parties.get(answers)
        last = result and result.value
        weights.append(_weights_by_client(result, settings.clients))
        with np.errstate(all="ignore"):
            if result:
                model, optimizer_state = _stepped(
                    settings, round, model, result.value, optimizer_state
                )
            if (round + 1) % settings.evaluate_every == 0 or round + 1 == settings.rounds:
                records.append(_record(settings, round + 1, model, result, honest_mean))
        models = {old: models[old] for old in awaited} | {round + 1: model}
    outcome = Outcome(
        key=key,
        settings=settings.resolved,
        attackers=settings.attackers,
        records=records,
        weights=weights,
    )
    if outcome.skipped == settings.rounds:
        raise ValueError(
            f"no round closed: none had enough usable updates for a budget of "
            f"{settings.round_budget}; lower that, or let more clients take part"
        )
    return outcome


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


def _weights_by_client(result: RoundResult | None, clients: int) -> list[float | None]:
    weights: list[float | None] = [None] * clients
    if result:
        for client, weight in zip(result.clients, result.weights.round(5).tolist(), strict=True):
            weights[int(client) % clients] = weight
    return weights


def _record(
    settings: Settings,
    round: int,
    model: Array,
    result: RoundResult | None,
    honest_mean: Array | None,
) -> Record:
    task, held_out, attack = (
        settings.task.value,
        settings.data.value.held_out,
        settings.attack.value.attack,
    )
    held_out = settings.shaped(held_out)
    accuracy, loss = task.score(model, held_out)
    backdoor = (
        task.score(model, attack.triggered(held_out))[0] if isinstance(attack, Backdoor) else None
    )
    if result is None:
        return Record(round, accuracy, None, None, 0, _finite(loss), backdoor)
    error = math.nan if honest_mean is None else np.linalg.norm(result.value - honest_mean)
    is_hostile = np.array(result.clients) >= settings.honest
    weight = float(result.weights[is_hostile].sum()) if result.weighed else None
    return Record(
        round, accuracy, _finite(error), weight, len(result.rejected), _finite(loss), backdoor
    )


def _finite(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None
