"""A module as the repair sees it. All work stays on the module's device."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from fedrobust.geometry import Array
from fedrobust.integrations.torch._flat import logits_of


class ModuleStudent:
    library = torch

    def __init__(self, module: Module, trained: Sequence[Tensor], seed: int) -> None:
        self._module = module
        self._trained = trained
        self.parameters = [parameter.detach() for parameter in trained]
        self._device = trained[0].device
        self._generator = torch.Generator(self._device).manual_seed(seed)

    def tensor(self, values: Array) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values), device=self._device)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(
            shape, generator=self._generator, dtype=torch.float32, device=self._device
        )

    def logits(self, features: Tensor) -> Array:
        with torch.no_grad():
            return np.asarray(self._forward(features, training=False).numpy(force=True))

    def gradients(self, features: Tensor, targets: Tensor) -> Sequence[Tensor]:
        loss = torch.nn.functional.cross_entropy(self._forward(features, training=True), targets)
        gradients = torch.autograd.grad(loss, self._trained, materialize_grads=True)
        return [gradient.to_dense() for gradient in gradients]

    def _forward(self, features: Tensor, *, training: bool) -> Tensor:
        self._module.train(training)
        return logits_of(self._module(features))
