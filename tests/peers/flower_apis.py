"""Drives a strategy of either API with the same replies: (node, arrays, count, loss)."""

import io
from types import SimpleNamespace

import flwr.server.strategy
import flwr.serverapp.strategy
import numpy as np
from flwr.app import (
    Array,
    ArrayRecord,
    ConfigRecord,
    Error,
    Message,
    Metadata,
    MetricRecord,
    RecordDict,
)
from flwr.common import (
    Code,
    EvaluateRes,
    FitRes,
    Parameters,
    Status,
    ndarrays_to_parameters,
    parameters_to_ndarrays,
)
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp.strategy import FedAvg

from fedrobust.integrations.flower import LegacyRobustStrategy, RobustStrategy

OK = Status(Code.OK, "")


def model(value):
    return [np.full((2, 3), value, np.float32), np.array(2**60 + 1)]


def as_bytes(array):
    return array if isinstance(array, bytes) else ndarrays_to_parameters([array]).tensors[0]


def as_metrics(loss):
    return loss if isinstance(loss, dict) else {"loss": loss}


def zipped():
    np.savez(buffer := io.BytesIO(), a=np.ones(2))
    return buffer.getvalue()


class MessageApi:
    robust, plain, strategies = RobustStrategy, FedAvg, flwr.serverapp.strategy

    def build(self, name, start, **options):
        return getattr(self.strategies, name)(fraction_train=0.0, **options)

    def send(self, strategy, arrays):
        getattr(strategy, "strategy", strategy).fraction_train = 0.0
        strategy.configure_train(1, ArrayRecord(arrays), ConfigRecord(), None)

    def messages(self, replies):
        for node, arrays, count, loss in replies:
            metadata = Metadata(1, "", node, 0, "", "", 0.0, 1e9, "train")
            if arrays is None:
                yield Message(Error(0, "out of memory"), metadata=metadata)
                continue
            record = {
                str(i): Array("", (), "numpy.ndarray", as_bytes(a)) for i, a in enumerate(arrays)
            }
            metrics = MetricRecord({"num-examples": count, **as_metrics(loss)})
            yield Message(
                RecordDict({"arrays": ArrayRecord(record), "m": metrics}), metadata=metadata
            )

    def fit(self, strategy, replies):
        arrays, metrics = strategy.aggregate_train(1, list(self.messages(replies)))
        return arrays and arrays.to_numpy_ndarrays(), metrics

    def evaluate(self, strategy, replies):
        return strategy.aggregate_evaluate(1, list(self.messages(replies)))["loss"]


class LegacyApi:
    robust, plain, strategies = LegacyRobustStrategy, LegacyFedAvg, flwr.server.strategy

    def build(self, name, start, **options):
        parameters = ndarrays_to_parameters(start)
        return getattr(self.strategies, name)(initial_parameters=parameters, **options)

    def send(self, strategy, arrays):
        manager = SimpleNamespace(num_available=lambda: 0, sample=lambda **_: [])
        strategy.configure_fit(1, ndarrays_to_parameters(arrays), manager)

    def fit(self, strategy, replies):
        strategy.fit_metrics_aggregation_fn = lambda pairs: {
            "loss": np.average([m["loss"] for _, m in pairs], weights=[count for count, _ in pairs])
        }
        results = [
            (
                SimpleNamespace(cid=str(node)),
                FitRes(OK, Parameters([*map(as_bytes, a)], ""), n, as_metrics(x)),
            )
            for node, a, n, x in replies
            if a is not None
        ]
        failures = [MemoryError()] * (len(replies) - len(results))
        parameters, metrics = strategy.aggregate_fit(1, results, failures)
        return parameters and parameters_to_ndarrays(parameters), metrics

    def evaluate(self, strategy, replies):
        results = [
            (SimpleNamespace(cid=str(c)), EvaluateRes(OK, x, n, {})) for c, _, n, x in replies
        ]
        return strategy.aggregate_evaluate(1, results, [])[0]


def honest(count=10):
    return [(node, model(node), count, 1.0) for node in range(1, 6)]
