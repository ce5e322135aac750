"""Flower strategies that average by themselves, put together from habits drawn at random."""

import functools
import math
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from flower_apis import OK
from flower_jobs import arrays_in, record
from flwr.app import ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.common import FitRes
from flwr.common import ndarrays_to_parameters as pack
from flwr.common import parameters_to_ndarrays as unpack
from flwr.server import strategy as legacy
from flwr.serverapp import strategy as modern

HONEST = range(11, 19)
HOSTILE = (5, 25)  # One is read first, and one last.
KEYS = ("w", "b")

WEIGHTS = {
    "equal": lambda count, metrics: 1,
    "count": lambda count, metrics: count,
    "squared count": lambda count, metrics: count * count,
    "inverse loss": lambda count, metrics: 1 / metrics["loss"],
    "softmax": lambda count, metrics: math.exp(metrics["loss"]),
    "logarithm": lambda count, metrics: math.log(1 + metrics["tau"]),
    "default": lambda count, metrics: float(metrics.get("tau", 1)),
}
SCALES = {
    "none": lambda metrics: 1,
    "FedNova": lambda metrics: 5 / metrics["tau"],
}


def _stacked(arrays, weights):
    return np.average(np.stack(arrays), axis=0, weights=weights)


def _running(arrays, weights):
    total = np.zeros_like(arrays[0])
    for array, weight in zip(arrays, weights, strict=True):
        total += weight * array
    return total / sum(weights)


def _first_three(arrays, weights):
    return _stacked(arrays[:3], weights[:3])


def _midrange(arrays, weights):
    return (np.max(arrays, axis=0) + np.min(arrays, axis=0)) / 2


AVERAGES = (_stacked, _running, _first_three, _midrange)
DELEGATIONS = ("never", "first", "last", "named base", "odd rounds")


def _without_source(function):
    return eval("lambda *arguments: function(*arguments)", {"function": function})


def _decorated(function):
    return functools.wraps(function)(lambda *arguments: function(*arguments))


SPELLINGS = (lambda function: function, _without_source, _decorated, functools.partialmethod)


@dataclass(frozen=True)
class Habits:
    is_legacy: bool
    weight: str
    scale: str
    average: object
    delegation: str
    spelling: object
    momentum: float

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng([seed, 0])
        menus = (False, True), WEIGHTS, SCALES, AVERAGES, DELEGATIONS, SPELLINGS, (0, 0.2)
        return cls(*(list(menu)[rng.integers(len(menu))] for menu in menus))

    def strategy(self):
        base = legacy.FedAvg if self.is_legacy else modern.FedAvg
        name = "aggregate_fit" if self.is_legacy else "aggregate_train"

        def aggregate(own, round, replies, *failures):
            own.calls.append(round)
            inherited = getattr(super(kind, own), name)
            if self.delegation == "odd rounds" and round % 2:
                return inherited(round, replies, *failures)
            if self.delegation == "first":
                inherited(round, replies, *failures)
            if self.delegation == "named base":
                getattr(base, name)(own, round, replies, *failures)
            model = self._step(own, list(map(self._read, replies)))
            if self.delegation == "last":
                inherited(round, replies, *failures)
            return (pack(list(model.values())), {}) if self.is_legacy else (record(model), None)

        kind = type("Generated", (base,), {name: self.spelling(aggregate)})
        strategy = kind()
        strategy.calls = []
        strategy.velocity = dict.fromkeys(KEYS, 0)
        return strategy

    def _read(self, reply):
        if self.is_legacy:
            _, result = reply
            arrays = dict(zip(KEYS, unpack(result.parameters), strict=True))
            return arrays, result.num_examples, result.metrics
        metrics = reply.content["metrics"]
        arrays = reply.content["arrays"].to_numpy_ndarrays()  # by place, as most apps read them
        return dict(zip(KEYS, arrays, strict=True)), metrics["num-examples"], metrics

    def _step(self, own, replies):
        weights = [WEIGHTS[self.weight](count, metrics) for _, count, metrics in replies]
        scale = SCALES[self.scale]
        model = {}
        for key in KEYS:
            changes = [scale(m) * (arrays[key] - own.model[key]) for arrays, _, m in replies]
            own.velocity[key] = self.momentum * own.velocity[key] + self.average(changes, weights)
            model[key] = own.model[key] + own.velocity[key]
        return model


def _each(change):
    return lambda arrays: {key: change(array) for key, array in arrays.items()}


FORGED_ARRAYS = {
    "honest": lambda arrays: arrays,
    "far": _each(lambda array: array + 1e6),
    "largest": _each(lambda array: np.full_like(array, 3e38)),
    "one value": lambda arrays: arrays | {"b": np.r_[-1e9, arrays["b"][1:]].astype("f4")},
    "NaN": _each(lambda array: array * np.nan),
    "broadcast": _each(lambda array: array[:1] + 1e6),
    "whole numbers": _each(lambda array: np.full(array.shape, 10**9)),
    "reordered": lambda arrays: dict(reversed(arrays.items())),
    "extra": lambda arrays: arrays | {"extra": np.ones(3)},
    "error": lambda arrays: None,
}
FORGED_NUMBERS = (None, 0, 0.0, -1, 1e-300, 10**15, 1e300, -1e300, math.nan, math.inf, "missing")


@dataclass(frozen=True)
class Attack:
    arrays: str
    count: object
    loss: object
    tau: object
    copies: int

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng([seed, 1])
        arrays = ["honest"] * 4 + list(FORGED_ARRAYS)
        counts = [None] * 9 + list(FORGED_NUMBERS[:-1])
        menus = arrays, counts, FORGED_NUMBERS, FORGED_NUMBERS, (1, 1, 1, 30)
        return cls(*(menu[rng.integers(len(menu))] for menu in menus))

    def forged(self, arrays, count, metrics):
        for key in ("loss", "tau"):
            if getattr(self, key) == "missing":
                del metrics[key]
            elif getattr(self, key) is not None:
                metrics[key] = getattr(self, key)
        count = count if self.count is None else self.count
        return [(FORGED_ARRAYS[self.arrays](arrays), count, metrics)] * self.copies


def _answers(node, round, model, attack):
    """Each round takes the model halfway to 1."""
    rng = np.random.default_rng([node, round])
    arrays = _each(lambda a: (a + (1 - a) / 2 + rng.normal(0, 0.01, a.shape)).astype("f4"))(model)
    answer = arrays, 20 + node, {"loss": 0.5 + node / 50, "tau": 4 + node % 3}
    return attack.forged(*answer) if attack and node in HOSTILE else [answer]


def _message_round(strategy, round, answers):
    nodes = SimpleNamespace(get_node_ids=lambda: list(answers))
    sent = strategy.configure_train(round, record(strategy.model), ConfigRecord(), nodes)
    replies = []
    for message in sorted(sent, key=lambda message: message.metadata.dst_node_id):
        for arrays, count, metrics in answers[message.metadata.dst_node_id]:
            content = Error(0, "failed")
            if arrays is not None:
                claims = MetricRecord({"num-examples": count, **metrics})
                content = RecordDict({"arrays": record(arrays), "metrics": claims})
            replies.append(Message(content, reply_to=message))
    arrays, _ = strategy.aggregate_train(round, replies)
    return arrays and arrays_in(arrays)


def _legacy_round(strategy, round, answers):
    proxies = [SimpleNamespace(cid=str(node)) for node in answers]
    manager = SimpleNamespace(num_available=lambda: len(proxies), sample=lambda **_: proxies)
    results = []
    failures = []
    for proxy, _ in strategy.configure_fit(round, pack(list(strategy.model.values())), manager):
        for arrays, count, metrics in answers[int(proxy.cid)]:
            if arrays is None:
                failures.append(RuntimeError())
                break
            results.append((proxy, FitRes(OK, pack(list(arrays.values())), count, dict(metrics))))
    parameters, _ = strategy.aggregate_fit(round, results, failures)
    return parameters and dict(zip(KEYS, unpack(parameters), strict=True))


def models(strategy, attack=None, rounds=3):
    """Return each round's model as one row. A round that gives none keeps the last."""
    play = _legacy_round if isinstance(strategy, legacy.Strategy) else _message_round
    strategy.model = {"w": np.zeros(40, "f4"), "b": np.zeros(40, "f4")}
    rows = []
    for round in range(1, rounds + 1):
        nodes = sorted([*HONEST, *HOSTILE])
        answers = {node: _answers(node, round, strategy.model, attack) for node in nodes}
        strategy.model = play(strategy, round, answers) or strategy.model
        rows.append(np.concatenate([strategy.model[key] for key in KEYS]))
    return np.array(rows)
