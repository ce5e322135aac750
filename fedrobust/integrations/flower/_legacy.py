"""The layers for the legacy API: `flwr.server.strategy`."""

import traceback
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from flwr.common import Parameters, ndarrays_to_parameters
from flwr.server import strategy as flower
from flwr.server.workflow import SecAggPlusWorkflow

from fedrobust.integrations._defence import Merged, Reply, pooled
from fedrobust.integrations._metrics import Claims, credible, weighted_means
from fedrobust.integrations.flower._arrays import views
from fedrobust.integrations.flower._first_model import typical_offer
from fedrobust.integrations.flower._guard import Guard, warn
from fedrobust.integrations.flower._layers import Defended, Overseer
from fedrobust.integrations.flower._records import UNAVAILABLE, value_form
from fedrobust.rules.rule import ClientId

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


class LegacyOverseer(Overseer, flower.Strategy):  # type: ignore[misc]
    def initialize_parameters(self, client_manager: Any) -> Any:
        defence = self._guard.defence
        parameters = super().initialize_parameters(client_manager)
        if parameters is not None or not defence.policy.byzantine:
            return parameters
        # Flower would take the model of one random client, who may be hostile.
        defence.is_vouched_for = False
        return typical_offer(client_manager, defence)

    def evaluate(self, server_round: int, parameters: Any) -> Any:
        try:
            return super().evaluate(server_round, parameters)
        except Exception as error:
            if self._guard.defence.is_vouched_for:
                raise
            warn([f"The model that a client supplied cannot be evaluated: {error!r}."])
            return None

    def configure_fit(self, server_round: int, parameters: Any, client_manager: Any) -> Any:
        guard = self._guard
        policy = guard.defence.policy
        if policy.byzantine and _is_called_by_secagg():
            raise ValueError(_SECAGG)
        guard.expect(server_round, parameters, views(parameters.tensors))
        is_fraction = policy.byzantine and isinstance(policy.byzantine, float)
        if is_fraction and hasattr(client_manager, "wait_for"):
            # Flower sizes its sample before it waits for the clients.
            client_manager.wait_for(getattr(self, "min_available_clients", policy.least_updates))
        instructions = super().configure_fit(server_round, parameters, client_manager)
        guard.asked = [proxy for proxy, _ in instructions]
        guard.defence.sampled = len(instructions)
        if instructions:
            guard.names.look_up(getattr(guard.asked[0], "grid", None))
        return instructions

    def aggregate_fit(self, server_round: int, results: list[Any], failures: list[Any]) -> Any:
        aggregate = super().aggregate_fit
        judge = partial(judged, self._guard, server_round, results, failures)
        parameters, metrics, merged = self._overseen(
            "aggregate_fit",
            lambda some: aggregate(server_round, some, failures),
            results,
            judge,
            partial(self._carrying, results),
        )
        verdicts = {} if merged is None else merged.diagnostics(reasons=True)
        return parameters, {**(metrics or {}), **verdicts}

    def aggregate_evaluate(self, server_round: int, results: list[Any], failures: list[Any]) -> Any:
        aggregate = super().aggregate_evaluate
        return self._tolerantly(lambda some: aggregate(server_round, some, failures), results)

    def _forms(self, replies: list[Any]) -> list[tuple[ClientId, Hashable]]:
        return [(getattr(proxy, "cid", "?"), _form_of(answer)) for proxy, answer in replies]

    def _carrying(self, results: list[Any], merged: Merged) -> list[Any]:
        accepted = _accepted(by_client(results, self._guard), merged)
        claims = {node: Reply(answer.num_examples, {}) for node, (_, answer) in accepted.items()}
        counts = credible(claims, self._guard.defence.attackers(len(results)))
        whole = ndarrays_to_parameters(merged.model)
        carried = []
        for node, (count, _) in counts.items():
            proxy, answer = accepted[node]
            own = Parameters(list(whole.tensors), whole.tensor_type)
            carried.append((proxy, replace(answer, parameters=own, num_examples=count)))
        return carried


class DefendedLegacyStrategy(Defended, flower.Strategy):  # type: ignore[misc]
    """Hands Flower's strategy one result, the robust aggregate, to take its own step from."""

    def aggregate_fit(self, server_round: int, results: list[Any], failures: list[Any]) -> Any:
        return self._once(partial(self._stepped, server_round, results, failures))

    def aggregate_evaluate(self, server_round: int, results: list[Any], failures: list[Any]) -> Any:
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
        with self._answering("evaluate_metrics_aggregation_fn", metrics):
            return super().aggregate_evaluate(server_round, usable, failures)

    def _stepped(self, server_round: int, results: list[Any], failures: list[Any]) -> Any:
        if not results or (failures and not getattr(self, "accept_failures", True)):
            return None, {}
        merged = judged(self._guard, server_round, results, failures)
        if merged.model is None:
            return None, {}
        if len(results) < getattr(self, "completion_rate_fit", 0) * (len(results) + len(failures)):
            return None, {}
        accepted = _accepted(by_client(results, self._guard), merged)
        metrics = self._metrics(accepted, "fit_metrics_aggregation_fn")
        parameters = ndarrays_to_parameters(merged.model)
        step = super().aggregate_fit
        is_idle = self._guard.defence.is_idle
        if is_idle or getattr(step, "__func__", None) is not flower.FedAvg.aggregate_fit:
            if isinstance(self, flower.FedAvgM) and self.momentum_vector is None:
                self.momentum_vector = [np.zeros_like(array) for array in merged.model]  # if void
            if is_idle:
                given = [
                    result
                    for place, result in enumerate(results)
                    if _client(self._guard, result[0], place) in accepted
                ]
            else:
                proxy, answer = next(iter(accepted.values()))
                whole = replace(answer, parameters=parameters, num_examples=1, metrics=metrics)
                given = [(proxy, whole)]
            with self._answering("fit_metrics_aggregation_fn", metrics):
                parameters, metrics = step(server_round, given, [])
        return parameters, metrics | merged.diagnostics(reasons=True)

    def _metrics(self, answers: dict[ClientId, Any], function: str) -> dict[str, Any]:
        combine = getattr(self, function, None)
        if not combine:
            return {}

        def as_flower_would(claims: Claims) -> Any:
            return combine([(count, dict(own)) for count, own in claims.values()])

        claims = {node: Reply(a.num_examples, a.metrics) for node, (_, a) in answers.items()}
        return self._guard.metrics(claims, as_flower_would)[0]


class ScreenedLegacyWrapper(Defended, flower.Strategy):  # type: ignore[misc]
    """Keeps malformed results from a wrapper that clips for privacy."""

    def aggregate_fit(self, server_round: int, results: list[Any], failures: list[Any]) -> Any:
        answers = by_client(results, self._guard)
        read, offline = _replies(self._guard, results, failures)
        if isinstance(self, flower.DifferentialPrivacyClientSideAdaptiveClipping):
            for node, (_, answer) in answers.items():
                if "norm_bit" not in answer.metrics:
                    read[node] = Reply(None, "its metrics lack norm_bit")
        clips_here = isinstance(self, CLIPPING_ON_SERVER)
        screened = []
        for node, arrays in self._guard.clippable(read, offline, clips_here=clips_here).items():
            proxy, answer = answers[node]
            screened.append((proxy, replace(answer, parameters=ndarrays_to_parameters(arrays))))
        return super().aggregate_fit(server_round, screened, []) if screened else (None, {})


def judged(guard: Guard, server_round: int, results: list[Any], failures: list[Any]) -> Merged:
    is_one_mean = len(results) > 1 and len({id(answer.parameters) for _, answer in results}) == 1
    if is_one_mean and guard.defence.policy.byzantine:
        warn([f"Every result holds the very same parameters. {_SECAGG}."])
    read, offline = _replies(guard, results, failures)
    return guard.merge(server_round, read, partial(_reference, guard, server_round), offline)


def by_client(results: list[Any], guard: Guard) -> dict[ClientId, Any]:
    return {_client(guard, one[0], place): one for place, one in enumerate(results)}


def _client(guard: Guard, proxy: Any, place: int) -> ClientId:
    return guard.names.of(getattr(proxy, "cid", place))


def _accepted(answers: dict[ClientId, Any], merged: Merged) -> dict[ClientId, Any]:
    rejected = merged.rejected
    return {node: pair for node, pair in answers.items() if node not in rejected}


def _replies(
    guard: Guard, results: list[Any], failures: list[Any]
) -> tuple[dict[ClientId, Reply], list[ClientId]]:
    """Return the replies, with the errors among them, and the nodes that are offline."""
    sent: dict[ClientId, list[Reply]] = {}
    for place, (proxy, answer) in enumerate(results):
        reply = Reply(answer.num_examples, views(answer.parameters.tensors))
        sent.setdefault(_client(guard, proxy, place), []).append(reply)
    replies = {node: pooled(own) for node, own in sent.items()}
    for proxy, answer in (failure for failure in failures if isinstance(failure, tuple)):
        reason = f"it reported an error: {repr(answer.status)[:200]}"
        replies.setdefault(guard.names.of(proxy.cid), Reply(None, reason))

    # Flower does not say whose call raised an exception, but it is among the silent.
    exceptions = [failure for failure in failures if not isinstance(failure, tuple)]
    asked = (guard.names.of(proxy.cid) for proxy in guard.asked)
    silent = [node for node in asked if node not in replies]
    is_plain = len(silent) == len(exceptions) and len(set(map(_is_offline, exceptions))) == 1
    offline = []
    for place, exception in enumerate(exceptions):
        node = silent[place] if is_plain else f"failure {place + 1}"
        if _is_offline(exception):
            offline.append(node)
        else:
            replies[node] = Reply(None, f"it reported an error: {repr(exception)[:200]}")
    return dict(sorted(replies.items(), key=lambda entry: str(entry[0]))), offline


def _is_offline(failure: BaseException) -> bool:
    """The workflows pass the SuperLink's error on, and the older server passes on its text."""
    if failure.args and getattr(failure.args[0], "code", None) in UNAVAILABLE:
        return True
    return isinstance(failure, ConnectionError | TimeoutError) or "navailable" in str(failure)


def _reference(guard: Guard, server_round: int) -> Any:
    if not guard.reference:
        return None
    model = guard.reference(server_round, [np.array(own) for own in guard.defence.model or ()])
    return views(model.tensors) if isinstance(model, Parameters) else model


def _form_of(answer: Any) -> Hashable:
    arrays = views(answer.parameters.tensors) if hasattr(answer, "parameters") else [answer.loss]
    metrics = frozenset((key, value_form(value)) for key, value in answer.metrics.items())
    shapes = "unreadable" if isinstance(arrays, str) else tuple(map(value_form, arrays))
    count = answer.num_examples
    return shapes, metrics, isinstance(count, int | float | np.number) and bool(count > 0)


def _is_called_by_secagg() -> bool:
    """The workflow leaves no other trace until the first round is over."""
    callers = (frame.f_locals.get("self") for frame, _ in traceback.walk_stack(None))
    return any(isinstance(caller, SecAggPlusWorkflow) for caller in callers)
