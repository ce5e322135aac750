"""Reading and rewriting the results of the legacy API."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from flwr.common import EvaluateRes, FitRes, Parameters, ndarrays_to_parameters
from flwr.server.client_proxy import ClientProxy

from fedrobust.caching import cached_property
from fedrobust.integrations._defence import Reply, pooled
from fedrobust.integrations.flower._arrays import as_array, header, views
from fedrobust.integrations.flower._claims import Claims
from fedrobust.integrations.flower._guard import Guard
from fedrobust.integrations.flower._private_names import UNAVAILABLE
from fedrobust.rules.round import ClientId

Fitted: TypeAlias = tuple[ClientProxy, FitRes]
Evaluated: TypeAlias = tuple[ClientProxy, EvaluateRes]

_NUMBERS = ("num_examples", "loss")  # what a result claims beside its metrics


class LegacyCodec:
    """The `Codec` of the legacy API, in which a reply is a client's proxy with its result."""

    def __init__(self, guard: Guard, server_round: int, failures: list[Any]) -> None:
        self._guard = guard
        self._round = server_round
        self._failures = failures

    def nodes(self, replies: list[Any]) -> list[ClientId]:
        return _clients(replies, self._guard)

    def read(self, replies: list[Any]) -> tuple[dict[ClientId, Reply], list[ClientId]]:
        names = self._guard.names
        sent: dict[ClientId, list[Reply]] = {}
        for node, reply in zip(self.nodes(replies), replies, strict=True):
            sent.setdefault(node, []).append(Reply(reply[1].num_examples, self.arrays(reply)))
        read = {node: pooled(own) for node, own in sent.items()}
        for proxy, answer in (own for own in self._failures if isinstance(own, tuple)):
            reason = f"it reported an error: {repr(answer.status)[:200]}"
            read.setdefault(names.of(proxy.cid), Reply(None, reason))

        # Flower does not say whose call raised an exception, but it is among the silent.
        exceptions = [failure for failure in self._failures if not isinstance(failure, tuple)]
        heard = read.keys() | self._guard.set_aside.keys()
        silent = [proxy for proxy in self._guard.asked if names.of(proxy.cid) not in heard]
        gone = _unlisted(silent) if exceptions else []
        if len(silent) == len(exceptions) and len(set(map(_is_offline, exceptions))) == 1:
            failed = [(names.of(proxy.cid), proxy in gone) for proxy in silent]
        else:
            failed = [(f"failure {place + 1}", False) for place in range(len(exceptions))]
        offline = []
        for (node, is_gone), exception in zip(failed, exceptions, strict=True):
            if is_gone or _is_offline(exception):
                offline.append(node)
            else:
                read[node] = Reply(None, f"it reported an error: {repr(exception)[:200]}")
        return dict(sorted(read.items(), key=lambda entry: str(entry[0]))), offline

    def reference(self) -> Any:
        return self._reference

    @cached_property
    def _reference(self) -> Any:
        guard = self._guard
        if not guard.reference:
            return None
        start = [np.array(as_array(leaf)) for leaf in guard.defence.model or ()]
        model = guard.reference(self._round, start)
        return views(model.tensors) if isinstance(model, Parameters) else model

    def is_error(self, reply: Any) -> bool:
        return False  # Those are among the failures.

    def arrays(self, reply: Any) -> Any:
        return views(self.payload(reply))

    def payload(self, reply: Any) -> tuple[bytes, ...]:
        _, answer = reply
        return tuple(answer.parameters.tensors) if hasattr(answer, "parameters") else ()

    def keys(self, reply: Any) -> Hashable:
        return len(self.payload(reply))

    def form(self, reply: Any) -> Hashable:
        label = getattr(getattr(reply[1], "parameters", None), "tensor_type", None)
        return label, *((header(data), len(data)) for data in self.payload(reply))

    def claims(self, reply: Any) -> Claims:
        _, answer = reply
        numbers = {
            ("result", key): getattr(answer, key) for key in _NUMBERS if hasattr(answer, key)
        }
        return numbers | {("metrics", key): value for key, value in answer.metrics.items()}

    def is_count(self, key: tuple[Any, ...]) -> bool:
        return bool(key[-1] == "num_examples")

    def with_arrays(self, reply: Any, arrays: Any, like: Any) -> Any:
        proxy, answer = reply
        parameters = Parameters(as_parameters(arrays).tensors, like[1].parameters.tensor_type)
        return proxy, replace(answer, parameters=parameters)

    def with_claims(self, reply: Any, claims: Claims) -> Any:
        proxy, answer = reply
        numbers = {key: claims.get(("result", key), 1) for key in _NUMBERS if hasattr(answer, key)}
        metrics = {key: value for (part, key), value in claims.items() if part == "metrics"}
        return proxy, replace(answer, metrics=metrics, **numbers)

    def joined(self, arrays_from: Any, claims_from: Any) -> Any:
        proxy, answer = claims_from
        copied = replace(answer, metrics=dict(answer.metrics))
        if hasattr(answer, "parameters"):
            parameters = arrays_from[1].parameters
            copied.parameters = Parameters(list(parameters.tensors), parameters.tensor_type)
        return proxy, copied

    def filled_error(self, error: Any, like: Any) -> Any:
        return error


def as_parameters(arrays: Iterable[Any]) -> Parameters:
    return ndarrays_to_parameters([as_array(leaf) for leaf in arrays])


def by_client(results: list[Any], guard: Guard) -> dict[ClientId, Any]:
    return dict(zip(_clients(results, guard), results, strict=True))


def without_arrays(failure: Fitted | BaseException) -> Fitted | BaseException:
    """A client that reports an error may send arrays with it, which nobody judges."""
    if not isinstance(failure, tuple):
        return failure
    proxy, answer = failure
    return proxy, replace(answer, parameters=Parameters([], ""))


def _clients(results: list[Any], guard: Guard) -> list[ClientId]:
    return [
        guard.names.of(getattr(proxy, "cid", place)) for place, (proxy, _) in enumerate(results)
    ]


def _is_offline(failure: BaseException) -> bool:
    """The workflows pass the SuperLink's error on."""
    if failure.args and getattr(failure.args[0], "code", None) in UNAVAILABLE:
        return True
    return isinstance(failure, ConnectionError | TimeoutError)


def _unlisted(proxies: list[ClientProxy]) -> list[Any]:
    """The older server drops that error's code, so ask the SuperLink who is online."""
    grid = getattr(proxies[0], "grid", None) if proxies else None
    if grid is None:
        return []
    online = set(grid.get_node_ids())
    return [proxy for proxy in proxies if proxy.node_id not in online]
