"""A PyTorch module as a task. PyTorch is imported only when one runs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fedrobust.geometry import Array
from fedrobust.lab.data import Samples
from fedrobust.lab.tasks import Score, judged


class TorchTask:
    """A PyTorch classifier: `build(features, classes)` returns a module from rows to logits.

    Args:
        images: Whether the module takes images. `features` is then (channels, height, width).
        buffers: Whether clients share BatchNorm's running statistics, as in FedAvg. Otherwise it
            uses each batch's own.
    """

    def __init__(
        self, build: Callable[[Any, int], Any], *, images: bool = False, buffers: bool = False
    ) -> None:
        self._build = build
        self._shares_buffers = buffers
        self.images = images
        self.buffer_size = 0  # That many values at the end of the model are not parameters.

    def initial(self, training: Samples, rng: np.random.Generator) -> Array:
        import torch

        torch.manual_seed(int(rng.integers(2**63)))
        shape = training.features.shape[1:]
        module = self._module = self._build(shape if self.images else shape[0], training.classes)
        if not self._shares_buffers:
            torch.func.replace_all_batch_norm_modules_(module)
        self._buffers = {
            name: buffer
            for name, buffer in module.named_buffers()
            if self._shares_buffers and buffer.is_floating_point()
        }
        self.buffer_size = sum(buffer.numel() for buffer in self._buffers.values())
        leaves = [*module.parameters(), *self._buffers.values()]
        self.edges = np.cumsum([leaf.numel() for leaf in leaves])[:-1]
        return np.array(torch.nn.utils.parameters_to_vector(leaves).detach().numpy())

    def gradient(self, model: Array, batch: Samples) -> Array:
        """Return the parameters' gradient, followed by how far the batch lowers each buffer."""
        import torch

        parameters, buffers = self._split(model)
        logits = self._logits(parameters.requires_grad_(), buffers, batch.features, training=True)
        torch.nn.functional.cross_entropy(logits, torch.tensor(batch.labels)).backward()
        after = np.concatenate(
            [model[:0], *(buffer.numpy().ravel() for buffer in buffers.values())]
        )
        return np.concatenate([parameters.grad.numpy(), model[len(parameters) :] - after])

    def score(self, model: Array, samples: Samples) -> Score:
        import torch

        batches = np.array_split(samples.features, -(-len(samples.labels) // 1000))
        with torch.no_grad():
            logits = [self._logits(*self._split(model), rows, training=False) for rows in batches]
        return judged(torch.cat(logits).numpy(), samples.labels)

    def _split(self, model: Array) -> tuple[Any, dict[str, Any]]:
        import torch

        parameters, rest = map(torch.tensor, np.split(model, [len(model) - self.buffer_size]))
        return parameters, {name: b.clone() for name, b in _views(rest, self._buffers).items()}

    def _logits(
        self, parameters: Any, buffers: dict[str, Any], features: Array, *, training: bool
    ) -> Any:
        import torch

        values = _views(parameters, dict(self._module.train(training).named_parameters()))
        return torch.func.functional_call(self._module, values | buffers, torch.tensor(features))


def _views(flat: Any, like: dict[str, Any]) -> dict[str, Any]:
    pieces = flat.split([leaf.numel() for leaf in like.values()])
    return {name: piece.view_as(like[name]) for name, piece in zip(like, pieces, strict=True)}
