"""The layers for the message API: `flwr.serverapp.strategy`."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp import strategy as flower
from flwr.serverapp.exception import InconsistentMessageReplies
from flwr.serverapp.strategy import Result

from fedrobust.integrations._defence import Merged, Reply
from fedrobust.integrations._metrics import Claims, usual
from fedrobust.integrations.flower._layers import Defended, answering
from fedrobust.integrations.flower._outer_layer import OuterLayer, OwnMethod
from fedrobust.integrations.flower._private_names import aggregate_metricrecords, sample_nodes
from fedrobust.integrations.flower._records import (
    Answers,
    MessageCodec,
    arrays_of,
    as_records,
    count_key_of,
    counted_record,
    payload_of,
    with_content,
    with_records,
)
from fedrobust.rules.round import ClientId

CLIPPING_ON_SERVER = (
    flower.DifferentialPrivacyServerSideFixedClipping,
    flower.DifferentialPrivacyServerSideAdaptiveClipping,
)
PRIVACY_WRAPPERS = (
    *CLIPPING_ON_SERVER,
    flower.DifferentialPrivacyClientSideFixedClipping,
    flower.DifferentialPrivacyClientSideAdaptiveClipping,
)


class OuterMessageLayer(OuterLayer, flower.Strategy):
    min_available_nodes: int  # A strategy that has `fraction_train` has these too.
    min_train_nodes: int

    def start(self, *arguments: Any, **options: Any) -> Result:
        guard = self._guard
        before = guard.defence.reporter.last
        result = super().start(*arguments, **options)
        if getattr(result, "arrays", None):
            guard.check_judged(payload_of(result.arrays))
            if guard.defence.is_acting and guard.defence.reporter.last is before and not guard.sent:
                guard.report_unjudged()  # The user's own loop has called none of our methods.
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        guard = self._guard
        guard.expect(server_round, arrays, payload_of(arrays), arrays_of(arrays))
        byzantine = guard.defence.policy.byzantine
        is_fraction = guard.defence.is_acting and isinstance(byzantine, float)
        if is_fraction and getattr(self, "fraction_train", None):
            # Flower sizes its sample before it waits for the nodes.
            sample_nodes(grid, max(self.min_available_nodes, self.min_train_nodes), 0)
        messages = list(super().configure_train(server_round, arrays, config, grid))
        guard.asked = [message.metadata for message in messages]
        guard.defence.sampled = len(messages)
        guard.names.look_up(grid)
        if guard.lengths and grid is not None:
            guard.forget_all_but(grid.get_node_ids())
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message], *arguments: Any, **options: Any
    ) -> tuple[Any, ...]:
        aggregate = super().aggregate_train
        method = OwnMethod(lambda shown: aggregate(server_round, shown, *arguments, **options))
        codec = MessageCodec(self, server_round)
        arrays, metrics, merged = self._trained(
            "aggregate_train", method, codec, server_round, list(replies)
        )
        return arrays, metrics if merged is None else _with_verdicts(metrics, merged), *method.rest

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._guard.check_judged(payload_of(arrays))
        return super().configure_evaluate(server_round, arrays, config, grid)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        method = partial(super().aggregate_evaluate, server_round)
        return self._evaluated(method, MessageCodec(self, server_round), list(replies))

    def _arrays_of(self, model: Any) -> Any:
        return arrays_of(model) if isinstance(model, ArrayRecord) else model

    def _payload_of(self, model: ArrayRecord) -> tuple[bytes, ...]:
        return payload_of(model)

    def _put_back(self, model: ArrayRecord, copy: ArrayRecord) -> None:
        model.clear()
        model.update(copy)


class DefendedStrategy(Defended, flower.Strategy):
    """Hands Flower's strategy one reply, the robust aggregate, to take its own step from."""

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        replies = list(replies)
        if self._guard.defence.policy.observe:
            return super().aggregate_train(server_round, replies)
        if not (replies or self._guard.asked):
            return None, None
        codec = MessageCodec(self, server_round)
        merged, replies = self._guard.merge(codec, server_round, replies)
        if merged.model is None:
            return None, None
        step = super().aggregate_train
        accepted = _accepted(Answers.of(replies, self._guard), merged)
        if self._guard.defence.is_idle:
            senders = {message.metadata.src_node_id for message in accepted.values()}
            usable = [r for r in replies if r.has_error() or r.metadata.src_node_id in senders]
            with suppress(InconsistentMessageReplies):
                arrays, metrics = step(server_round, usable)
                return arrays, _with_verdicts(metrics, merged)

        metrics, _ = self._metrics(accepted, "train_metrics_aggr_fn")
        first = next(iter(accepted.values()))
        arrays = self._model_among(as_records(merged.model, first))
        if getattr(step, "__func__", None) is not flower.FedAvg.aggregate_train:
            counted = MetricRecord({**metrics, count_key_of(self): 1})
            content = RecordDict({"arrays": arrays, "metrics": counted})
            with answering(self, "train_metrics_aggr_fn", metrics):
                arrays, metrics = step(server_round, [with_content(first, content)])
        return arrays, _with_verdicts(metrics, merged)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        replies = self._guard.real(list(replies))
        if self._guard.defence.policy.observe:
            return super().aggregate_evaluate(server_round, replies)
        if self._guard.defence.is_idle:
            with suppress(InconsistentMessageReplies, ArithmeticError, TypeError):
                return super().aggregate_evaluate(server_round, replies)
        messages = Answers.of(replies, self._guard).messages
        metrics, claims = self._metrics(messages, "evaluate_metrics_aggr_fn")
        if not claims:
            return None
        key = count_key_of(self)
        alike = usual(claims) or {next(iter(claims)): Reply(1, {})}
        consistent = []
        for node, (count, own) in alike.items():
            content = RecordDict({"metrics": MetricRecord({**own, key: count})})
            consistent.append(with_content(messages[node], content))
        with answering(self, "evaluate_metrics_aggr_fn", metrics):
            return super().aggregate_evaluate(server_round, consistent)

    def _model_among(self, records: dict[str, ArrayRecord]) -> ArrayRecord:
        """Of several ArrayRecords, the model is the one with the name that it was sent under."""
        name = getattr(self, "arrayrecord_key", "arrays")
        if len(records) > 1 and name not in records:
            raise ValueError(
                f"the replies hold the ArrayRecords {list(records)}, and none is {name!r}; call "
                f"robust_average in aggregate_train, which returns them all"
            )
        return records[name] if name in records else next(iter(records.values()))

    def _metrics(
        self, messages: dict[ClientId, Message], function: str
    ) -> tuple[MetricRecord, Claims]:
        key = count_key_of(self)
        combine = getattr(self, function, aggregate_metricrecords)
        counted = {node: counted_record(message, key) for node, message in messages.items()}
        named = {node: own for node, own in counted.items() if own}

        def as_flower_would(claims: Claims) -> MetricRecord:
            if len({frozenset(own) for _, own in claims.values()}) > 1:
                raise ValueError("the nodes report different metrics")
            contents = []
            for node, (count, own) in claims.items():
                # Flower reads the count from the first MetricRecord.
                first = {named[node][0]: MetricRecord({**own, key: count})}
                contents.append(RecordDict({**first, **messages[node].content, **first}))
            return MetricRecord(dict(combine(contents, key) or {}))

        claims = {node: Reply(own[key], dict(own)) for node, (_, own) in named.items()}
        metrics, claims = self._guard.metrics(claims, as_flower_would)
        return MetricRecord(metrics), claims


class ScreenedWrapper(Defended, flower.Strategy):
    """Keeps malformed replies from a wrapper that clips for privacy."""

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        if self._guard.defence.policy.observe:
            return super().aggregate_train(server_round, replies)
        answers = Answers.of(replies, self._guard)
        key = count_key_of(self)
        read = answers.read(key)
        if isinstance(self, flower.DifferentialPrivacyClientSideAdaptiveClipping):
            for node, message in answers.messages.items():
                if not message.has_error() and not counted_record(message, "norm_bit"):
                    read[node] = Reply(None, "its metrics lack norm_bit")
        clips_here = isinstance(self, CLIPPING_ON_SERVER)
        clippable = self._guard.clippable(read, answers.offline, clips_here=clips_here)
        messages = answers.messages
        screened = []
        for node, arrays in clippable.items():
            screened.append(with_records(messages[node], as_records(arrays, messages[node])))
        return super().aggregate_train(server_round, screened) if screened else (None, None)


def _accepted(answers: Answers, merged: Merged) -> dict[ClientId, Message]:
    rejected = merged.rejected
    return {node: message for node, message in answers.messages.items() if node not in rejected}


def _with_verdicts(metrics: MetricRecord | None, merged: Merged) -> MetricRecord:
    return MetricRecord({**(metrics or {}), **merged.diagnostics(reasons=False)})
