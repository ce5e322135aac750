"""Replacements for Flower's `FedAvg`, in its message API and in its legacy one."""

import os
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from logging import WARNING
from typing import Any

from fedrobust.integrations import _needs
from fedrobust.integrations._replies import Merged, Reply, ReplyAggregator, decoded
from fedrobust.rounds.budget import Buckets, Sketching
from fedrobust.rules.rule import ClientId, Rule
from fedrobust.solvers import Solver

with _needs("flwr", "flower"):
    from flwr.app import Array, ArrayRecord, MetricRecord, RecordDict
    from flwr.common import log, ndarrays_to_parameters, parameters_to_ndarrays
    from flwr.server.strategy import FedAvg as LegacyFedAvg
    from flwr.serverapp.strategy import FedAvg

__all__ = ["LegacyRobustStrategy", "RobustStrategy"]

_LOSS = "fedrobust/loss"


class _Defended:
    """The constructor that the two share."""

    _minimums: tuple[str, ...]

    def __init__(
        self,
        *,
        byzantine: int | float,
        rule: str | Rule | Solver = "filter",
        buckets: Buckets = "auto",
        seed: int | None = None,
        history: bool = True,
        sketch: Sketching = "auto",
        spill: bool | str | os.PathLike[str] = True,
        low_rank: bool = False,
        **fedavg_options: Any,
    ) -> None:
        if low_rank and isinstance(self, LegacyFedAvg):
            raise ValueError("low_rank=True finds its pairs by name, so it needs RobustStrategy")
        self._aggregator = ReplyAggregator(
            {
                "byzantine": byzantine,
                "rule": rule,
                "buckets": buckets,
                "seed": seed,
                "history": history,
                "sketch": sketch,
                "spill": spill,
            },
            low_rank,
        )
        minimums = dict.fromkeys(self._minimums, max(2, self._aggregator.least_nodes))
        super().__init__(**minimums | fedavg_options)

    def _merged(self, replies: dict[ClientId, Reply]) -> Merged | None:
        try:
            merged = self._aggregator.merge(replies)
        except ValueError as error:
            log(WARNING, "fedrobust keeps the global model for this round: %s", error)
            return None
        for node, reason in merged.rejected.items():
            log(WARNING, "fedrobust rejected node %s: %s", node, reason)
        if not merged.is_safe:
            log(WARNING, "fedrobust rejected so many replies that the rest may be mostly hostile")
        return merged

    def _comparable(self, claims: dict[ClientId, Reply]) -> dict[ClientId, Reply]:
        kept = self._aggregator.comparable(claims)
        if odd := [
            n for n, c in claims.items() if n not in kept or len(kept[n].content) < len(c.content)
        ]:
            log(WARNING, "fedrobust left out metrics that differ from most, from nodes %s", odd)
        return kept


class RobustStrategy(_Defended, FedAvg):  # type: ignore[misc]
    """`flwr.serverapp.strategy.FedAvg`, made robust.

    It takes `byzantine`, `rule`, `buckets`, `seed`, `history`, `sketch`, `spill` and `low_rank` as
    `fedrobust.Aggregator` does, and passes every other option to `FedAvg`.
    """

    _minimums = ("min_train_nodes", "min_evaluate_nodes", "min_available_nodes")

    def configure_train(self, server_round: int, arrays: Any, config: Any, grid: Any) -> Any:
        self._aggregator.model = _arrays(arrays)
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(self, server_round: int, replies: Iterable[Any]) -> tuple[Any, Any]:
        contents = self._contents(replies, is_train=True)
        merged = contents and self._merged({n: self._reply(c) for n, c in contents.items()})
        if not merged:
            return None, None
        accepted = {node: c for node, c in contents.items() if node not in merged.rejected}
        metrics = self._metrics(accepted, self.train_metrics_aggr_fn) or MetricRecord()
        metrics.update(_diagnostics(merged, dict.fromkeys(merged.rejected, 1)))
        return ArrayRecord({key: Array(array) for key, array in merged.model.items()}), metrics

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Any]) -> Any:
        return self._metrics(self._contents(replies, is_train=False), self.evaluate_metrics_aggr_fn)

    def _contents(self, replies: Iterable[Any], *, is_train: bool) -> dict[ClientId, Any]:
        answered, _ = self._check_and_log_replies(replies, is_train=is_train, validate=False)
        by_node = {message.metadata.src_node_id: message.content for message in reversed(answered)}
        return dict(sorted(by_node.items()))

    def _reply(self, content: Any) -> Reply:
        if len(content.array_records) != 1 or len(content.metric_records) != 1:
            return Reply(None, "it must hold one ArrayRecord and one MetricRecord")
        [arrays], [metrics] = content.array_records.values(), content.metric_records.values()
        return Reply(metrics.get(self.weighted_by_key), decoded(partial(_arrays, arrays)))

    def _metrics(self, contents: dict[ClientId, Any], combine: Any) -> Any:
        key = self.weighted_by_key
        named = {n: [*c.metric_records.items()] for n, c in contents.items()}
        records = {node: entries[0] for node, entries in named.items() if len(entries) == 1}
        claims = {node: Reply(record.get(key), record) for node, (_, record) in records.items()}
        capped = [
            RecordDict({**contents[node], records[node][0]: MetricRecord({**metrics, key: count})})
            for node, (count, metrics) in self._comparable(claims).items()
        ]
        return combine(capped, key) if capped else None


class LegacyRobustStrategy(_Defended, LegacyFedAvg):  # type: ignore[misc]
    """`flwr.server.strategy.FedAvg`, made robust. It takes the same options as `RobustStrategy`."""

    _minimums = ("min_fit_clients", "min_evaluate_clients", "min_available_clients")

    def configure_fit(self, server_round: int, parameters: Any, client_manager: Any) -> Any:
        self._aggregator.model = parameters_to_ndarrays(parameters)
        return super().configure_fit(server_round, parameters, client_manager)

    def aggregate_fit(self, server_round: int, results: list[Any], failures: list[Any]) -> Any:
        if not results or (failures and not self.accept_failures):
            return None, {}
        answers = _by_client(results)
        merged = self._merged(
            {
                node: Reply(a.num_examples, decoded(partial(parameters_to_ndarrays, a.parameters)))
                for node, a in answers.items()
            }
        )
        if merged is None:
            return None, {}
        accepted = {node: a for node, a in answers.items() if node not in merged.rejected}
        claims = self._comparable(
            {n: Reply(a.num_examples, a.metrics) for n, a in accepted.items()}
        )
        metrics = {}
        if self.fit_metrics_aggregation_fn and claims:
            metrics = self.fit_metrics_aggregation_fn(list(claims.values()))
        return ndarrays_to_parameters(merged.model), metrics | _diagnostics(merged, merged.rejected)

    def aggregate_evaluate(self, server_round: int, results: list[Any], failures: list[Any]) -> Any:
        answers = _by_client(results)
        claims = {
            n: Reply(a.num_examples, {**a.metrics, _LOSS: a.loss}) for n, a in answers.items()
        }
        capped = []
        for node, (count, metrics) in self._comparable(claims).items():
            own = {key: value for key, value in metrics.items() if key != _LOSS}
            capped.append((None, replace(answers[node], num_examples=count, metrics=own)))
        return super().aggregate_evaluate(server_round, capped, failures)


def _arrays(record: Any) -> dict[str, Any]:
    return {key: array.numpy() for key, array in record.items()}


def _by_client(results: list[Any]) -> dict[ClientId, Any]:
    return {getattr(proxy, "cid", place): answer for place, (proxy, answer) in enumerate(results)}


def _diagnostics(merged: Merged, rejections: dict[ClientId, Any]) -> dict[str, Any]:
    return {
        "fedrobust/rejected": len(rejections),
        **{f"fedrobust/rejected/{node}": mark for node, mark in rejections.items()},
        **{f"fedrobust/weight/{node}": weight for node, weight in merged.weights.items()},
    }
