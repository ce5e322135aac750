"""Undoing what a strategy's code has changed, so that it can be run a second time."""

import sys
from collections import deque
from collections.abc import Callable
from dataclasses import is_dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.server.strategy import Strategy as LegacyStrategy
from flwr.serverapp.strategy import Strategy

from fedrobust.updates.tensors import as_array, is_tensor

_FLOWERS = (ArrayRecord, ConfigRecord, LegacyStrategy, Message, MetricRecord, RecordDict, Strategy)


class Snapshot:
    """The contents of all containers and arrays that can be reached from some objects.

    They are put back in place, since other code may hold the same lists or the same model.
    """

    def __init__(self, *roots: Any) -> None:
        self._saved: list[tuple[Any, Any]] = []
        self._gradients: list[tuple[Any, Any]] = []
        seen = set()
        waiting = list(roots)
        while waiting:
            value = waiting.pop()
            if id(value) not in seen:
                seen.add(id(value))
                waiting.extend(self._save(value))

    def restore(self) -> None:
        for tensor, gradient in self._gradients:
            tensor.grad = gradient
        for value, saved in self._saved:
            if isinstance(value, np.ndarray):
                value[...] = saved
            elif is_tensor(value):
                if as_array(value).tobytes() != as_array(saved).tobytes():
                    value.data.copy_(saved)
            elif _identities(value) != _identities(saved):
                value.clear()
                refill = value.update if isinstance(value, dict | set) else value.extend
                refill(saved)

    def _save(self, value: Any) -> list[Any]:
        """Keep a copy of the value's own contents, and return the values inside it."""
        if isinstance(value, dict):
            self._saved.append((value, dict(value)))
            return list(value.values())
        if isinstance(value, list | deque | set):
            self._saved.append((value, list(value)))
            return list(value)
        if isinstance(value, tuple):
            return list(value)
        if isinstance(value, np.ndarray) and value.flags.writeable:
            self._saved.append((value, value.copy()))
        elif is_tensor(value) and _has_plain_values(value):
            self._saved.append((value, value.detach().clone()))
            if value.is_leaf:
                self._gradients.append((value, value.grad))
                return [value.grad]
        elif _holds_data(value) and hasattr(value, "__dict__"):
            return [vars(value)]
        return []


class Trial:
    """A run of a strategy's code on replies of which some are odd, and perhaps a second run."""

    def __init__(self, strategy: Any, replies: list[Any]) -> None:
        self.is_retrying = False
        self._strategy = strategy
        self._before = Snapshot(strategy, replies)
        self._after_step: Snapshot | None = None
        self._answer: Any = None

    def start_again(self) -> None:
        self._before.restore()
        self.is_retrying = True

    def once(self, step: Callable[[], Any]) -> Any:
        """Take the round's step. If the first run has done so, return to where that left off."""
        if self.is_retrying and self._after_step is not None:
            self._after_step.restore()
        else:
            self._answer = step()
            self._after_step = Snapshot(self._strategy, self._answer)
        return self._answer


def _identities(container: Any) -> list[int]:
    entries = [*container, *container.values()] if isinstance(container, dict) else container
    return [id(entry) for entry in entries]


def _has_plain_values(tensor: Any) -> bool:
    torch = sys.modules["torch"]
    if torch.nn.parameter.is_lazy(tensor) or tensor.is_meta or tensor.is_quantized:
        return False
    return bool(tensor.layout == torch.strided)


def _holds_data(value: Any) -> bool:
    """Other objects, such as connections and loggers, may be in use by other threads."""
    torch = sys.modules.get("torch")
    if torch and isinstance(value, torch.nn.Module | torch.optim.Optimizer):
        return True
    is_record = is_dataclass(value) and not isinstance(value, type)
    return is_record or isinstance(value, (SimpleNamespace, *_FLOWERS))
