"""The legacy API: `flwr.server.strategy`."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from flwr.common import GetParametersIns, Parameters, ndarrays_to_parameters
from flwr.server.strategy import FedAvg, FedAvgM, Strategy

from fedrobust.integrations._defence import Reply
from fedrobust.integrations._metrics import Claims, weighted_means
from fedrobust.integrations.flower._arrays import views
from fedrobust.integrations.flower._defended import Constructed, Defended, warn
from fedrobust.rules.rule import ClientId

_POLL_SECONDS = 600.0


class DefendedLegacyStrategy(Defended, Strategy):  # type: ignore[misc]
    """Hands the strategy one result, the robust aggregate, to take its own step from."""

    def initialize_parameters(self, client_manager: Any) -> Any:
        parameters, defence = super().initialize_parameters(client_manager), self._guard.defence
        defence.is_vouched_for = parameters is not None
        if parameters is not None or not defence.policy.byzantine:
            return parameters
        try:  # Flower would take the model of one random client, who may be hostile.
            clients = client_manager.sample(defence.policy.least_updates)
        except (AttributeError, TypeError):
            return None
        with ThreadPoolExecutor() as pool:
            offers = list(pool.map(_offer, clients))
        return self._typical(offers) if offers else None

    def evaluate(self, server_round: int, parameters: Any) -> Any:
        try:
            return super().evaluate(server_round, parameters)
        except Exception as error:
            if self._guard.defence.is_vouched_for:
                raise
            warn([f"The model that a client supplied cannot be evaluated: {error!r}."])
            return None

    def configure_fit(self, server_round: int, parameters: Any, client_manager: Any) -> Any:
        defence = self._guard.defence
        self._guard.expect(parameters, views(parameters.tensors))
        if isinstance(defence.policy.byzantine, float) and hasattr(client_manager, "wait_for"):
            # Flower sizes its sample before it waits for the clients.
            client_manager.wait_for(
                getattr(self, "min_available_clients", defence.policy.least_updates)
            )
        instructions = super().configure_fit(server_round, parameters, client_manager)
        defence.sampled = len(instructions)
        return instructions

    def aggregate_fit(self, server_round: int, results: list[Any], failures: list[Any]) -> Any:
        if not results or (failures and not getattr(self, "accept_failures", True)):
            return None, {}
        answers = _by_client(results)
        merged = self._guard.merge(
            server_round, _replies(answers, failures), self._reference(server_round)
        )
        if merged.model is None:
            return None, {}
        accepted = {node: pair for node, pair in answers.items() if node not in merged.rejected}
        metrics = self._metrics(accepted, "fit_metrics_aggregation_fn")
        parameters, step = ndarrays_to_parameters(merged.model), super().aggregate_fit
        if getattr(step, "__func__", None) is not FedAvg.aggregate_fit:
            if len(results) < getattr(self, "completion_rate_fit", 0) * len(results + failures):
                return None, {}
            if isinstance(self, FedAvgM) and self.momentum_vector is None:  # Round 1 was void.
                self.momentum_vector = [np.zeros_like(array) for array in merged.model]
            proxy, answer = next(iter(accepted.values()))
            answer = replace(answer, parameters=parameters, num_examples=1, metrics=metrics)
            with self._answering("fit_metrics_aggregation_fn", metrics):
                parameters, metrics = step(server_round, [(proxy, answer)], [])
        return parameters, metrics | merged.diagnostics(reasons=True)

    def aggregate_evaluate(self, server_round: int, results: list[Any], failures: list[Any]) -> Any:
        answers = _by_client(results)
        losses = {node: Reply(a.num_examples, {"loss": a.loss}) for node, (_, a) in answers.items()}
        found, claims = self._guard.metrics(losses, weighted_means)
        loss, usable = found.get("loss", np.nan), []
        for node, (count, _) in claims.items():
            proxy, answer = answers[node]
            # A loss that was left out gives way to the mean of the rest, which changes nothing.
            size: Any = abs(answer.loss) if isinstance(answer.loss, Real) else np.inf
            own = answer.loss if size < np.inf else loss
            usable.append((proxy, replace(answer, num_examples=count, loss=own)))
        metrics = self._metrics(answers, "evaluate_metrics_aggregation_fn")
        with self._answering("evaluate_metrics_aggregation_fn", metrics):
            return super().aggregate_evaluate(server_round, usable, failures)

    def _reference(self, server_round: int) -> Any:
        guard = self._guard
        if not guard.reference:
            return None
        model = guard.reference(server_round, [np.array(a) for a in guard.defence.model or ()])
        return views(model.tensors) if isinstance(model, Parameters) else model

    def _metrics(self, answers: dict[ClientId, Any], function: str) -> dict[str, Any]:
        if not (combine := getattr(self, function, None)):
            return {}
        claims: Claims = {n: Reply(a.num_examples, a.metrics) for n, (_, a) in answers.items()}
        return self._guard.metrics(
            claims, lambda some: combine([(count, dict(own)) for count, own in some.values()])
        )[0]

    def _typical(self, offers: list[Any]) -> Any:
        """Return the offer of median length among those of the usual shapes, or else no arrays."""
        defence = self._guard.defence
        replies: dict[ClientId, Reply] = {
            place: Reply(1, views(offer.tensors)) for place, offer in enumerate(offers)
        }
        with suppress(ValueError):
            batch = defence.screen(replies, {}).finite(before_solving=False)
            if len(batch.accepted) > defence.attackers(len(offers)):
                by_length = batch.accepted[batch.points.distances_to(None).argsort()]
                usable = [offers[index] for index in by_length]
                copies = [sum(offer == other for other in usable) for offer in usable]
                is_shared = 2 * max(copies) > len(offers)
                return usable[np.argmax(copies) if is_shared else len(usable) // 2]
        warn(["The clients offer no common model to start from: pass initial_parameters."])
        return Parameters([], "numpy.ndarray")


class ScreenedLegacyWrapper(Defended, Strategy):  # type: ignore[misc]
    """Keeps malformed results from a wrapper, such as those that clip for privacy."""

    def aggregate_fit(self, server_round: int, results: list[Any], failures: list[Any]) -> Any:
        answers = _by_client(results)
        read = _replies(answers, failures)
        for node, (_, answer) in answers.items():
            if "ClientSideAdaptive" in type(self).__name__ and "norm_bit" not in answer.metrics:
                read[node] = Reply(None, "its metrics lack norm_bit")
        screened = [
            (answers[node][0], replace(answers[node][1], parameters=ndarrays_to_parameters(arrays)))
            for node, arrays in (self._guard.fit_for(self, read) if read else {}).items()
        ]
        return super().aggregate_fit(server_round, screened, []) if screened else (None, {})


class LegacyRobustStrategy(Constructed, DefendedLegacyStrategy, FedAvg):  # type: ignore[misc]
    """`flwr.server.strategy.FedAvg`, made robust. It takes the same options as `RobustStrategy`."""

    _minimums = ("min_fit_clients", "min_evaluate_clients", "min_available_clients")


def _by_client(results: list[Any]) -> dict[ClientId, Any]:
    return {getattr(pair[0], "cid", place): pair for place, pair in enumerate(results)}


def _replies(answers: dict[ClientId, Any], failures: list[Any]) -> dict[ClientId, Reply]:
    replies = {
        node: Reply(answer.num_examples, views(answer.parameters.tensors))
        for node, (_, answer) in answers.items()
    }
    for place, failure in enumerate(failures):
        # Flower does not say whose call raised an exception.
        proxy, cause = (
            (failure[0], failure[1].status) if isinstance(failure, tuple) else (0, failure)
        )
        node = getattr(proxy, "cid", f"failure {place + 1}")
        replies.setdefault(node, Reply(None, f"it reported an error: {repr(cause)[:200]}"))
    return dict(sorted(replies.items(), key=lambda entry: str(entry[0])))


def _offer(client: Any) -> Any:
    try:
        return client.get_parameters(
            GetParametersIns({}), timeout=_POLL_SECONDS, group_id=0
        ).parameters
    except Exception:  # A client's call may fail in any way.
        return Parameters([b""], "")
