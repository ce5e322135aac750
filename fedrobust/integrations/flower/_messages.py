"""The message API: `flwr.serverapp.strategy`."""

from collections.abc import Iterable, Mapping
from typing import Any

from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg, Strategy
from flwr.serverapp.strategy.strategy_utils import aggregate_metricrecords, sample_nodes

from fedrobust.integrations._defence import Reply
from fedrobust.integrations._metrics import Claims, usual
from fedrobust.integrations.flower._arrays import views
from fedrobust.integrations.flower._defended import Constructed, Defended
from fedrobust.rules.rule import ClientId


class DefendedStrategy(Defended, Strategy):  # type: ignore[misc]
    """Hands the strategy one reply, the robust aggregate, to take its own step from."""

    def configure_train(self, server_round: int, arrays: Any, config: Any, grid: Any) -> Any:
        defence = self._guard.defence
        self._guard.expect(arrays, _arrays(arrays))
        if isinstance(defence.policy.byzantine, float) and getattr(self, "fraction_train", None):
            # Flower sizes its sample before it waits for the nodes.
            sample_nodes(grid, max(self.min_available_nodes, self.min_train_nodes), 0)
        messages = list(super().configure_train(server_round, arrays, config, grid))
        defence.sampled = len(messages)
        return messages

    def aggregate_train(self, server_round: int, replies: Iterable[Any]) -> tuple[Any, Any]:
        if not (messages := _by_node(replies)):
            return None, None
        read = {node: _reply(message, _count_key(self)) for node, message in messages.items()}
        merged = self._guard.merge(server_round, read, self._reference(server_round))
        if merged.model is None:
            return None, None
        accepted = {node: m for node, m in messages.items() if node not in merged.rejected}
        metrics, _ = self._metrics(accepted, "train_metrics_aggr_fn")
        arrays, step = _record(merged.model), super().aggregate_train
        if getattr(step, "__func__", None) is not FedAvg.aggregate_train:
            counted = MetricRecord({**metrics, _count_key(self): 1})
            reply = _rewritten(next(iter(accepted.values())), arrays, counted)
            with self._answering("train_metrics_aggr_fn", metrics):
                arrays, metrics = step(server_round, [reply])
        return arrays, MetricRecord({**(metrics or {}), **merged.diagnostics(reasons=False)})

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Any]) -> Any:
        messages = _by_node(replies)
        metrics, claims = self._metrics(messages, "evaluate_metrics_aggr_fn")
        if not claims:
            return None
        key, alike = _count_key(self), usual(claims) or {next(iter(claims)): Reply(1, {})}
        name = next(iter(messages[next(iter(alike))].content.metric_records))
        consistent = [
            Message(
                RecordDict({name: MetricRecord({**own, key: count})}),
                metadata=messages[node].metadata,
            )
            for node, (count, own) in alike.items()
        ]
        with self._answering("evaluate_metrics_aggr_fn", metrics):
            return super().aggregate_evaluate(server_round, consistent)

    def _reference(self, server_round: int) -> Any:
        guard = self._guard
        model = guard.reference(server_round, guard.sent) if guard.reference else None
        if isinstance(model, list | tuple):
            return dict(zip(guard.sent or map(str, range(len(model))), model, strict=True))
        return _arrays(model) if isinstance(model, ArrayRecord) else model

    def _metrics(self, messages: dict[ClientId, Any], function: str) -> tuple[Any, Claims]:
        key, combine = _count_key(self), getattr(self, function, aggregate_metricrecords)
        contents = {node: m.content for node, m in messages.items() if not m.has_error()}
        named = {node: _records(content, MetricRecord) for node, content in contents.items()}
        records = {node: entries[0] for node, entries in named.items() if len(entries) == 1}

        def as_flower_would(claims: Claims) -> Any:
            if len({frozenset(own) for _, own in claims.values()}) > 1:
                raise ValueError("the nodes report different metrics")
            replaced = [
                RecordDict({**contents[node], records[node][0]: MetricRecord({**own, key: count})})
                for node, (count, own) in claims.items()
            ]
            return MetricRecord(dict(combine(replaced, key) or {}))

        claims = {node: Reply(own.get(key), dict(own)) for node, (_, own) in records.items()}
        metrics, claims = self._guard.metrics(claims, as_flower_would)
        return MetricRecord(metrics), claims


class ScreenedWrapper(Defended, Strategy):  # type: ignore[misc]
    """Keeps malformed replies from a wrapper, such as those that clip for privacy."""

    def aggregate_train(self, server_round: int, replies: Iterable[Any]) -> Any:
        inner, messages = self.strategy, _by_node(replies)
        while hasattr(inner, "strategy"):
            inner = inner.strategy
        read = {node: _reply(message, _count_key(inner)) for node, message in messages.items()}
        for node, message in messages.items():
            is_read = not isinstance(read[node].content, str)
            if is_read and "ClientSideAdaptive" in type(self).__name__:
                [metrics] = message.content.metric_records.values()
                if "norm_bit" not in metrics:
                    read[node] = Reply(None, "its metrics lack norm_bit")
        fit = self._guard.fit_for(self, read) if read else {}
        screened = [_rewritten(messages[node], _record(arrays)) for node, arrays in fit.items()]
        return super().aggregate_train(server_round, screened) if screened else (None, None)


class RobustStrategy(Constructed, DefendedStrategy, FedAvg):  # type: ignore[misc]
    """`flwr.serverapp.strategy.FedAvg`, made robust.

    It takes the options of `defend`, and passes every other to `FedAvg`.
    """

    _minimums = ("min_train_nodes", "min_evaluate_nodes", "min_available_nodes")


def _count_key(strategy: Any) -> str:
    return getattr(strategy, "weighted_by_key", "num-examples")


def _by_node(replies: Iterable[Any]) -> dict[ClientId, Any]:
    """Keep each node's first reply."""
    return dict(sorted({m.metadata.src_node_id: m for m in reversed(list(replies))}.items()))


def _reply(message: Any, count_key: str) -> Reply:
    if message.has_error():
        return Reply(None, f"it reported an error: {str(message.error.reason)[:200]!r}")
    arrays, metrics = (_records(message.content, kind) for kind in (ArrayRecord, MetricRecord))
    if len(arrays) != 1 or len(metrics) != 1:
        return Reply(None, "it must hold one ArrayRecord and one MetricRecord")
    [(_, record)], [(_, claims)] = arrays, metrics
    if count_key not in claims:
        return Reply(None, f"its metrics lack {count_key!r}")
    return Reply(claims[count_key], _arrays(record))


def _records(content: Any, kind: type) -> list[tuple[str, Any]]:
    """Flower's own views validate every record again, which adds up over many replies."""
    return [(name, record) for name, record in content.items() if isinstance(record, kind)]


def _arrays(record: Any) -> dict[str, Any] | str:
    if any(array.stype != "numpy.ndarray" for array in record.values()):
        return "its arrays are not serialised as NumPy's"
    arrays = views(array.data for array in record.values())
    return arrays if isinstance(arrays, str) else dict(zip(record, arrays, strict=True))


def _record(model: Mapping[str, Any]) -> Any:
    return ArrayRecord({key: Array(array) for key, array in model.items()})


def _rewritten(message: Any, arrays: Any, metrics: Any = None) -> Any:
    [array_name], [(name, own)] = (
        message.content.array_records,
        message.content.metric_records.items(),
    )
    content = RecordDict({array_name: arrays, name: metrics or own})
    return Message(content, metadata=message.metadata)
