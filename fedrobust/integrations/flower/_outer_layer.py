"""The layer ahead of the user's classes. It makes the replies safe, whatever their code does."""

import math
from collections.abc import Callable
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np

from fedrobust.integrations._defence import Merged
from fedrobust.integrations.flower._arrays import float_length, leaves_of
from fedrobust.integrations.flower._claims import LEEWAY
from fedrobust.integrations.flower._codec import Codec, Sent
from fedrobust.integrations.flower._guard import Guard, warn
from fedrobust.integrations.flower._layers import overrides
from fedrobust.integrations.flower._preparing import Preparation
from fedrobust.integrations.flower._showing import Showing
from fedrobust.rounds import warnings

Method = Callable[[list[Any]], Any]
Answer = TypeVar("Answer")


class OwnMethod:
    """The user's method for training.

    Attributes:
        rest: What it has returned beyond the model and the metrics, for a server of their own.
    """

    def __init__(self, method: Method) -> None:
        self._method = method
        self.rest: list[Any] = []

    def __call__(self, replies: list[Sent]) -> tuple[Any, Any]:
        model, metrics, *self.rest = self._method(replies)
        return model, metrics


class OuterLayer:
    """Runs the user's method once, on safe replies."""

    __slots__ = ()
    _guard: Guard
    _kind: type  # the strategy's class, as the user made it

    def _arrays_of(self, model: Any) -> Any:
        """Read a model as the API holds it."""
        raise NotImplementedError

    def _payload_of(self, model: Any) -> tuple[bytes, ...]:
        raise NotImplementedError

    def _put_back(self, model: Any, copy: Any) -> None:
        """Undo what was done to a model in place."""
        raise NotImplementedError

    def _trained(
        self, name: str, method: Method, codec: Codec[Sent], server_round: int, replies: list[Sent]
    ) -> tuple[Any, Any, Merged | None]:
        """Return the method's model and metrics, and the verdicts to add to those."""
        guard = self._guard
        outer = guard.showing  # that of a wrapper around this strategy
        with guard.aggregating():
            replies = guard.included(codec, replies)
            if guard.defence.policy.observe:
                return self._observed(method, codec, server_round, replies)
            if not overrides(self._kind, name) or (outer and outer.ready.judgement):
                model, metrics = method(replies)
                return model, metrics, None
            if guard.defence.is_idle:
                return self._undefended(method, codec, server_round, replies)
            ready = Preparation(guard, codec, replies, is_wary=name in guard.wary).for_training()
            guard.merged = None
            before = deepcopy(guard.sent)  # It shares the bytes.
            answer = self._run(name, method, Showing(guard, codec, replies, ready))
            model, metrics = answer or (None, None)
            if guard.merged is None and ready.judgement:
                guard.accept(server_round, ready.judgement)
            fault = "the strategy failed on an unusual reply" if answer is None else None
            is_altered = bool(before) and self._payload_of(before) != self._payload_of(guard.sent)
            if model is not None and model is not guard.sent:
                fault = self._fault_of(name, model, ready)
            elif is_altered and not fault:
                fault = self._fault_of(name, guard.sent, ready)
            if fault and is_altered:
                self._put_back(guard.sent, before)
            if fault:
                guard.void(server_round, fault)
                return None, metrics, None
            return model, metrics, guard.merged if model is not None else None

    def _evaluated(
        self, method: Callable[[list[Any]], Answer], codec: Codec[Sent], replies: list[Sent]
    ) -> Answer | None:
        """Return what the method does, or None if it failed on an unusual reply."""
        guard = self._guard
        name = "aggregate_evaluate"
        replies = guard.included(codec, replies)
        guard.set_aside = {}
        if not overrides(self._kind, name) or guard.showing or not guard.defence.is_acting:
            return method(replies)
        ready = Preparation(guard, codec, replies, is_wary=name in guard.wary).for_evaluation()
        warn(f"Left out the evaluation of {n!r}: {why}." for n, why in ready.taken_out.items())
        try:
            return self._run(name, method, Showing(guard, codec, replies, ready))
        finally:
            guard.set_aside = {}

    def _observed(
        self, method: Method, codec: Codec[Sent], server_round: int, replies: list[Sent]
    ) -> tuple[Any, Any, Merged | None]:
        """The judgement comes first, since a strategy may change the replies in place."""
        guard = self._guard
        merged = guard.merged or guard.watch(codec, server_round, replies)
        answers = [own for own in replies if not codec.is_error(own)]
        payloads = list(map(codec.payload, answers))
        model, metrics = method(replies)
        if payloads != list(map(codec.payload, answers)):
            guard.warn_once(
                "The strategy changes the replies, and observe=True judges them only as they came. "
                "A fault that decoding brings out, such as a false scale, is not reported."
            )
        return model, metrics, None if model is None else merged

    def _undefended(
        self, method: Method, codec: Codec[Sent], server_round: int, replies: list[Sent]
    ) -> tuple[Any, Any, Merged | None]:
        """With no budget the method gets the real replies, but the log still needs the round."""
        guard = self._guard
        read, offline = codec.read(replies) if guard.is_followed else ({}, [])
        guard.merged = None
        model, metrics = method(replies)
        if guard.merged or not guard.is_followed or model is None:
            return model, metrics, None
        guard.offline.update(offline)
        return model, metrics, guard.accept(server_round, guard.judge(read, codec.reference()))

    def _run(
        self, name: str, method: Callable[[list[Any]], Answer], showing: Showing
    ) -> Answer | None:
        guard = self._guard
        outer = guard.showing
        guard.showing = showing
        try:
            return method(showing.replies)
        except Exception as error:
            if showing.ready.is_thin:  # Nobody vouches for anything, so it was shown little.
                warn([f"{name} raised {error!r} in a round with too few replies for the budget."])
                return None
            if name in guard.wary or not showing.ready.unusual:
                raise
            guard.wary.add(name)
            nodes = warnings.listed(sorted(showing.ready.unusual, key=str))
            cause = f"{name} raised {error!r} while it was shown the unusual replies of {nodes}"
            warn([f"{cause}. From now on, it is shown only what is usual."])
            return None
        finally:
            guard.showing = outer

    def _fault_of(self, name: str, model: Any, ready: Preparation) -> str | None:
        """Say why a model that the method has returned must not become the global one."""
        guard = self._guard
        kind = self._kind.__name__
        merged = guard.merged
        if merged is None or (merged.model is None and not ready.judgement):
            guard.wary.add(name)
            return (
                f"{kind} made a model without the aggregate of super() or robust_average, from "
                f"replies that cannot be judged as they came ({ready.obstacle})"
            )
        arrays = self._arrays_of(model)
        length = float_length(arrays)
        known = float_length(guard.defence.model) + float_length(merged.model)
        has_mask = any(np.isinf(own).any() for own in leaves_of(merged.model))
        if math.isinf(length) and math.isfinite(known) and not has_mask:
            guard.wary.add(name)
            return f"the model that {kind} made is not finite"
        has_suspects = any(2 * own.kept < 1 for own in merged.verdicts.values())
        shows_suspects = has_suspects and not ready.judgement
        if (shows_suspects or ready.unusual or ready.has_stand_ins) and length > LEEWAY * known:
            guard.wary.add(name)
            guard.hides_claims |= ready.has_stand_ins  # max(claim, 1e-9) goes by what was sent.
            return f"the model that {kind} made is far longer than the aggregate that it was given"
        if shows_suspects and not _are_equal(arrays, merged.model):
            guard.warn_once(
                f"The replies cannot be judged as they came ({ready.obstacle}): only what {kind} "
                f"gets from super() or robust_average is defended, and no average of its own."
            )
        return None


def _are_equal(arrays: Any, others: Any) -> bool:
    first = leaves_of(arrays)
    second = leaves_of(others)
    return len(first) == len(second) and all(map(np.array_equal, first, second))
