"""A module whose trained values can be read and set as one flat array."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from fedrobust.geometry import Array


class FlatModule:
    """The flat model holds the parameters that require gradients, and then any shared buffers."""

    def __init__(self, module: Module, *, shares_buffers: bool) -> None:
        self.module = module
        named: dict[str, Tensor] = {
            name: own for name, own in module.named_parameters() if own.requires_grad
        }
        if not named:
            raise ValueError("no parameter of the module requires a gradient")
        self.parameters = list(named.values())
        self._private = []  # Training may change these, but no client may pass that on.
        for name, buffer in module.named_buffers():
            # One that is not finite is a constant, such as an attention mask.
            if shares_buffers and buffer.is_floating_point() and buffer.to_dense().isfinite().all():
                named[name] = buffer
            else:
                self._private.append((buffer, buffer.clone()))
        self._leaves = named
        self._is_training: bool | None = None
        self._sizes = [leaf.numel() for leaf in named.values()]
        self.edges = np.cumsum(self._sizes)[:-1]
        self.buffer_size = sum(self._sizes[len(self.parameters) :])

    def read(self) -> Array:
        return _joined(list(self._leaves.values()))

    def load(self, model: Array, *, training: bool) -> None:
        if self._is_training is not training:
            self.module.train(training)
            self._is_training = training
        pieces = self.tensor(model).split(self._sizes)
        with torch.no_grad():
            for leaf, piece in zip(self._leaves.values(), pieces, strict=True):
                leaf.copy_(piece.view_as(leaf))
                leaf.grad = None
            for buffer, start in self._private:
                buffer.copy_(start)

    def named(self, model: Array) -> dict[str, Array]:
        """Return the flat model's parts, by their keys in the state dict."""
        pieces = np.split(model, self.edges)
        leaves = self._leaves.items()
        return {
            name: own.reshape(leaf.shape) for (name, leaf), own in zip(leaves, pieces, strict=True)
        }

    def tensor(self, values: Array) -> Tensor:
        return torch.tensor(values, device=self.parameters[0].device)

    def forward(self, features: Tensor) -> Tensor:
        return logits_of(self.module(features))

    def gradient(self, loss: Tensor) -> Array:
        return _joined(torch.autograd.grad(loss, self.parameters, materialize_grads=True))

    def with_buffers(self, gradient: Array, model: Array) -> Array:
        """Append how far the buffers have fallen since that model was loaded."""
        if not self.buffer_size:
            return gradient
        return np.concatenate([gradient, (model - self.read())[len(gradient) :]])

    @contextmanager
    def lent(self, logit_offsets: Array | None) -> Iterator[None]:
        """Let other code train the module. Any offsets are added to its logits in training mode."""

        def add(module: Module, _inputs: Any, outputs: Any) -> Any:
            if logit_offsets is None or not module.training:
                return outputs
            if torch.is_tensor(outputs):
                return outputs + self.tensor(logit_offsets)
            if type(outputs) is dict:
                return outputs | {"logits": outputs["logits"] + self.tensor(logit_offsets)}
            outputs.logits = outputs.logits + self.tensor(logit_offsets)
            return outputs

        with self.module.register_forward_hook(add):
            yield
        self._is_training = None  # That code may have switched it.


def logits_of(outputs: Any) -> Tensor:
    """Hugging Face's models wrap their logits."""
    is_keyed = isinstance(outputs, Mapping) and "logits" in outputs
    logits: Tensor = outputs["logits"] if is_keyed else getattr(outputs, "logits", outputs)
    return logits


def _joined(tensors: Iterable[Tensor]) -> Array:
    with torch.no_grad():
        flat = torch.cat([tensor.to_dense().reshape(-1) for tensor in tensors])
    return np.asarray(flat.float().numpy(force=True))
