"""The layers for the legacy API: `flwr.server.strategy`."""

from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from flwr.common import EvaluateIns, FitIns, Parameters, Scalar
from flwr.server import ClientManager
from flwr.server import strategy as flower
from flwr.server.client_proxy import ClientProxy

from fedrobust.integrations._defence import Merged, Reply
from fedrobust.integrations._metrics import Claims, weighted_means
from fedrobust.integrations.flower._arrays import views
from fedrobust.integrations.flower._first_model import typical_offer, wait_for
from fedrobust.integrations.flower._guard import warn
from fedrobust.integrations.flower._layers import Defended, answering
from fedrobust.integrations.flower._outer_layer import OuterLayer, OwnMethod
from fedrobust.integrations.flower._results import (
    Evaluated,
    Fitted,
    LegacyCodec,
    as_parameters,
    by_client,
    without_arrays,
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
    flower.DPFedAvgFixed,
)
_SECAGG = (
    "SecAgg shows the strategy only the mean of all nodes, so nothing can be defended; use "
    "fedrobust.integrations.flower.SecureBuckets in its place"
)


class OuterLegacyLayer(OuterLayer, flower.Strategy):
    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        defence = self._guard.defence
        parameters = super().initialize_parameters(client_manager)
        if parameters is not None or not defence.is_acting:
            return parameters
        # Flower would take the model of one random client, who may be hostile.
        defence.is_vouched_for = False
        return typical_offer(client_manager, defence)

    def evaluate(
        self, server_round: int, parameters: Parameters
    ) -> tuple[float, dict[str, Scalar]] | None:
        self._guard.check_judged(tuple(parameters.tensors))
        try:
            return super().evaluate(server_round, parameters)
        except Exception as error:
            if self._guard.defence.is_vouched_for:
                raise
            warn([f"The model that a client supplied cannot be evaluated: {error!r}."])
            return None

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        guard = self._guard
        policy = guard.defence.policy
        guard.expect(server_round, parameters, tuple(parameters.tensors), views(parameters.tensors))
        is_fraction = guard.defence.is_acting and isinstance(policy.byzantine, float)
        if is_fraction and hasattr(client_manager, "wait_for"):
            # Flower sizes its sample before it waits for the clients.
            wait_for(client_manager, getattr(self, "min_available_clients", policy.least_updates))
        instructions = super().configure_fit(server_round, parameters, client_manager)
        guard.asked = [proxy for proxy, _ in instructions]
        guard.defence.sampled = len(instructions)
        if instructions:
            guard.names.look_up(getattr(guard.asked[0], "grid", None))
        if guard.lengths and hasattr(client_manager, "all"):
            guard.forget_all_but(client_manager.all())
        return instructions

    def aggregate_fit(
        self,
        server_round: int,
        results: list[Fitted],
        failures: list[Fitted | BaseException],
        *arguments: Any,
        **options: Any,
    ) -> Any:
        aggregate = super().aggregate_fit
        shown_failures = failures
        if self._guard.defence.policy.byzantine:
            _check_not_summed(results)
        if self._guard.defence.is_acting:
            shown_failures = [without_arrays(failure) for failure in failures]
        method = OwnMethod(
            lambda shown: aggregate(server_round, shown, shown_failures, *arguments, **options)
        )
        parameters, metrics, merged = self._trained(
            "aggregate_fit",
            method,
            LegacyCodec(self._guard, server_round, failures),
            server_round,
            results,
        )
        verdicts = {} if merged is None else merged.diagnostics(reasons=True)
        return parameters, {**(metrics or {}), **verdicts}, *method.rest

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        self._guard.check_judged(tuple(parameters.tensors))
        return super().configure_evaluate(server_round, parameters, client_manager)

    def aggregate_evaluate(
        self, server_round: int, results: list[Evaluated], failures: list[Evaluated | BaseException]
    ) -> tuple[float | None, dict[str, Scalar]]:
        aggregate = super().aggregate_evaluate
        codec = LegacyCodec(self._guard, server_round, failures)
        answer = self._evaluated(lambda own: aggregate(server_round, own, failures), codec, results)
        return answer or (None, {})

    def _arrays_of(self, model: Any) -> Any:
        return views(model.tensors) if isinstance(model, Parameters) else model

    def _payload_of(self, model: Parameters) -> tuple[bytes, ...]:
        return tuple(model.tensors)

    def _put_back(self, model: Parameters, copy: Parameters) -> None:
        model.tensors = copy.tensors


class DefendedLegacyStrategy(Defended, flower.Strategy):
    """Hands Flower's strategy one result, the robust aggregate, to take its own step from."""

    def aggregate_fit(
        self, server_round: int, results: list[Fitted], failures: list[Fitted | BaseException]
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        if self._guard.defence.policy.observe:
            return super().aggregate_fit(server_round, results, failures)
        if not (results or self._guard.asked):
            return None, {}
        if failures and not getattr(self, "accept_failures", True):
            self._guard.void(server_round, "a client failed, and accept_failures is False")
            return None, {}
        codec = LegacyCodec(self._guard, server_round, failures)
        merged, results = self._guard.merge(codec, server_round, results)
        if merged.model is None:
            return None, {}
        if len(results) < getattr(self, "completion_rate_fit", 0) * (len(results) + len(failures)):
            return None, {}
        accepted = _accepted(by_client(results, self._guard), merged)
        metrics = self._metrics(accepted, "fit_metrics_aggregation_fn")
        parameters: Parameters | None = as_parameters(merged.model)
        step = super().aggregate_fit
        is_idle = self._guard.defence.is_idle
        if is_idle or getattr(step, "__func__", None) is not flower.FedAvg.aggregate_fit:
            if isinstance(self, flower.FedAvgM) and self.momentum_vector is None:
                self.momentum_vector = [np.zeros_like(array) for array in merged.model]  # if void
            if is_idle:
                senders = zip(codec.nodes(results), results, strict=True)
                given = [result for node, result in senders if node in accepted]
            else:
                proxy, answer = next(iter(accepted.values()))
                whole = replace(answer, parameters=parameters, num_examples=1, metrics=metrics)
                given = [(proxy, whole)]
            with answering(self, "fit_metrics_aggregation_fn", metrics):
                parameters, metrics = step(server_round, given, [])
        return parameters, metrics | merged.diagnostics(reasons=True)

    def aggregate_evaluate(
        self, server_round: int, results: list[Evaluated], failures: list[Evaluated | BaseException]
    ) -> tuple[float | None, dict[str, Scalar]]:
        results = self._guard.real(results)
        if self._guard.defence.policy.observe:
            return super().aggregate_evaluate(server_round, results, failures)
        if self._guard.defence.is_idle:
            with suppress(ArithmeticError, KeyError, TypeError):
                return super().aggregate_evaluate(server_round, results, failures)
        answers = by_client(results, self._guard)
        losses = {node: Reply(a.num_examples, {"loss": a.loss}) for node, (_, a) in answers.items()}
        found, claims = self._guard.metrics(losses, weighted_means)
        usable = []
        for node, (count, _) in claims.items():
            proxy, answer = answers[node]
            # A loss that was left out gives way to the mean of the rest, which changes nothing.
            size: Any = abs(answer.loss) if isinstance(answer.loss, Real) else np.inf
            loss = answer.loss if size < np.inf else found.get("loss", np.nan)
            usable.append((proxy, replace(answer, num_examples=count, loss=loss)))
        metrics = self._metrics(answers, "evaluate_metrics_aggregation_fn")
        with answering(self, "evaluate_metrics_aggregation_fn", metrics):
            return super().aggregate_evaluate(server_round, usable, failures)

    def _metrics(self, answers: dict[ClientId, Any], function: str) -> dict[str, Scalar]:
        combine = getattr(self, function, None)
        if not combine:
            return {}

        def as_flower_would(claims: Claims) -> Any:
            return combine([(count, dict(own)) for count, own in claims.values()])

        claims = {node: Reply(a.num_examples, a.metrics) for node, (_, a) in answers.items()}
        return self._guard.metrics(claims, as_flower_would)[0]


class ScreenedLegacyWrapper(Defended, flower.Strategy):
    """Keeps malformed results from a wrapper that clips for privacy."""

    def aggregate_fit(
        self, server_round: int, results: list[Fitted], failures: list[Fitted | BaseException]
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        if self._guard.defence.policy.observe:
            return super().aggregate_fit(server_round, results, failures)
        answers = by_client(results, self._guard)
        read, offline = LegacyCodec(self._guard, server_round, failures).read(results)
        if isinstance(self, flower.DifferentialPrivacyClientSideAdaptiveClipping):
            for node, (_, answer) in answers.items():
                if "norm_bit" not in answer.metrics:
                    read[node] = Reply(None, "its metrics lack norm_bit")
        clips_here = isinstance(self, CLIPPING_ON_SERVER)
        screened = []
        for node, arrays in self._guard.clippable(read, offline, clips_here=clips_here).items():
            proxy, answer = answers[node]
            screened.append((proxy, replace(answer, parameters=as_parameters(arrays))))
        return super().aggregate_fit(server_round, screened, []) if screened else (None, {})


def _accepted(answers: dict[ClientId, Any], merged: Merged) -> dict[ClientId, Any]:
    rejected = merged.rejected
    return {node: pair for node, pair in answers.items() if node not in rejected}


def _check_not_summed(results: list[Fitted]) -> None:
    """SecAgg puts one object in every result, which no transport would."""
    if len(results) < 2 or len({id(answer.parameters) for _, answer in results}) > 1:
        return
    if hasattr(results[0][0], "grid"):
        raise ValueError(_SECAGG)
    warn([f"Every result holds the very same parameters. {_SECAGG}."])
