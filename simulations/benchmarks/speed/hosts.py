"""What a defence adds to the calls that users' jobs really make.

Usage: python -m simulations.benchmarks.speed.hosts. `make bench` runs it too.
"""

import logging
import os
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

import fedrobust as fr
from simulations.benchmarks.speed.inputs import SHAPES, Round
from simulations.benchmarks.speed.workers import Worker, take_turns

os.environ |= {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1"}

HEAD = "call | its time | against | that time | ratio | extra memory"
TURNS = 9


def rows() -> Iterator[list[str]]:
    round = Round(next(shape for shape in SHAPES if shape.name == "100 × 1M"))
    for name, models in {
        "one array": [{"w": r} for r in round.array],
        "8 layers": round.dicts,
    }.items():
        for api, calls in (("message", _message_calls), ("legacy", _legacy_calls)):
            workers = [Worker(call, None, 60) for call in calls(models, round.attackers)]
            take_turns(workers, TURNS, 10)
            stock, subclass, theirs = (worker.timing for worker in workers)
            for kind, ours in {"": stock, ", a subclass": subclass}.items():
                share = (ours.peak or 0) / round.array.nbytes
                call = f"Flower's {api} API, {name}{kind}"
                yield row_of(call, ours.samples, "its `FedAvg`", theirs.samples, f"{share:.0%}")
    yield from _streamed(round)


def row_of(
    call: str, ours: list[float], peer: str, theirs: list[float], memory: str = ""
) -> list[str]:
    ratio = statistics.median(a / b for a, b in zip(ours[1:], theirs[1:], strict=False))
    own, other = (f"{1000 * statistics.median(times[1:]):.0f} ms" for times in (ours, theirs))
    return [call, own, peer, other, f"{ratio:.2f}", memory]


def _message_calls(models: list[Any], attackers: int) -> list[Callable[[], Any]]:
    from flwr.app import (
        Array,
        ArrayRecord,
        ConfigRecord,
        Message,
        Metadata,
        MetricRecord,
        RecordDict,
    )
    from flwr.serverapp.strategy import FedAvg

    from fedrobust.integrations.flower import defend

    class Subclass(FedAvg):
        def aggregate_train(self, server_round: int, replies: Any) -> Any:
            return super().aggregate_train(server_round, replies)

    logging.getLogger("flwr").setLevel(logging.ERROR)
    records = [ArrayRecord({key: Array(leaf) for key, leaf in m.items()}) for m in models]
    replies = [
        Message(  # type: ignore[call-overload]
            RecordDict({"arrays": record, "metrics": MetricRecord({"num-examples": 10})}),
            metadata=Metadata(1, "", node, 0, "", "", 0.0, 1e9, "train"),
        )
        for node, record in enumerate(records)
    ]
    ours = [defend(kind(fraction_train=0), byzantine=attackers) for kind in (FedAvg, Subclass)]
    for strategy in ours:
        strategy.configure_train(1, records[-1], ConfigRecord(), None)  # type: ignore[arg-type]
    return [partial(strategy.aggregate_train, 1, replies) for strategy in [*ours, FedAvg()]]


def _legacy_calls(models: list[Any], attackers: int) -> list[Callable[[], Any]]:
    from flwr.common import Code, FitRes, Status, ndarrays_to_parameters
    from flwr.server.strategy import FedAvg

    from fedrobust.integrations.flower import defend

    class Subclass(FedAvg):
        def aggregate_fit(self, server_round: int, results: Any, failures: Any) -> Any:
            return super().aggregate_fit(server_round, results, failures)

    sent = [ndarrays_to_parameters(list(model.values())) for model in models]
    results: Any = [
        (SimpleNamespace(cid=str(node)), FitRes(Status(Code.OK, ""), parameters, 10, {}))
        for node, parameters in enumerate(sent)
    ]
    ours = [defend(kind(), byzantine=attackers) for kind in (FedAvg, Subclass)]
    nobody: Any = SimpleNamespace(num_available=lambda: 0, sample=lambda **_: [])
    for strategy in ours:
        strategy.configure_fit(1, sent[-1], nobody)
    return [partial(strategy.aggregate_fit, 1, results, []) for strategy in [*ours, FedAvg()]]


def _seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def _streamed(round: Round) -> Iterator[list[str]]:
    aggregator = fr.Aggregator(round.array[0], byzantine=round.attackers)

    copy = round.array.copy()

    def turn() -> list[float]:
        submitting = _seconds(lambda: [aggregator.submit(*pair) for pair in enumerate(round.array)])
        closing = _seconds(aggregator.close_round)
        at_once = _seconds(partial(fr.aggregate, round.array, byzantine=round.attackers))
        at_once += _seconds(partial(np.copyto, copy, round.array))
        mean = _seconds(partial(np.mean, round.array, axis=0))
        return [closing, submitting + closing, at_once, mean]

    closing, whole, at_once, mean = np.transpose([turn() for _ in range(TURNS)]).tolist()
    yield row_of("`close_round`", closing, "`numpy.mean`", mean)
    yield row_of("every `submit`, and `close_round`", whole, "`aggregate` and one copy", at_once)


if __name__ == "__main__":
    for row in rows():
        print(" | ".join(row), flush=True)
