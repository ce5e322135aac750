"""A PyTorch module as a task. PyTorch is imported only when one runs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fedrobust.geometry import Array
from fedrobust.lab.data import Samples
from fedrobust.lab.training.tasks import Score, judged

_SCORED_ROWS = 500  # at a time
_OPTIMIZERS = {"sgd": "SGD", "adam": "Adam", "adamw": "AdamW"}


@dataclass(frozen=True)
class LocalRound:
    """One client's part in one round, as a `TorchTask`'s `train` function gets it.

    Attributes:
        client: The client's id, from 0. The attackers have the highest.
        round: The round's number, from 0.
        state: The client's own, to keep anything in from round to round.
        learning_rate: The scenario's rate for this round.
        batches: Pairs of features and labels on the task's device, as many as `local_steps` or
            `local_epochs` ask for. They can be read once. An attacker's are poisoned.
    """

    client: int
    round: int
    state: dict[Any, Any]
    learning_rate: float
    batches: Iterator[tuple[Any, Any]]


class TorchTask:
    """A PyTorch model: `build(features, classes)` returns a module from rows to logits.

    Parameters that require no gradient stay as they are, and are not sent. In a regression,
    `classes` is 1. In a scenario file, name each function as "file.py:function".

    Args:
        images: Whether the module takes images. `features` is then (channels, height, width).
        buffers: Whether clients share BatchNorm's running statistics, as in FedAvg. Otherwise it
            uses each batch's own.
        device: Where the module runs, such as "cuda", for which a sweep asks Ray for a share of a
            GPU. Only the CPU has been tested.
        loss: A function `(outputs, labels)`. The default is the cross-entropy, or in a regression
            the mean squared error.
        optimizer: "sgd", "adam", "adamw", or a function `(parameters, learning_rate)` that returns
            an optimiser. Each client gets a new one in each round.
        augment: A function that changes a training batch's features, as a tensor.
        train: A function `(module, local)` that does a client's whole local training in place.
            `local` is a `LocalRound`.

    Raises:
        ValueError: If `train` comes with an `optimizer`, or that has an unknown name.

    Examples:
        >>> task = TorchTask(lambda features, classes: ..., optimizer="adam")
        >>> scenario = {"task": task, "learning_rate": 0.001, "local_steps": 5, "momentum": 0.0}
    """

    def __init__(
        self,
        build: Callable[[Any, int], Any],
        *,
        images: bool = False,
        buffers: bool = False,
        device: str = "cpu",
        loss: Callable[[Any, Any], Any] | None = None,
        optimizer: str | Callable[[Any, float], Any] | None = None,
        augment: Callable[[Any], Any] | None = None,
        train: Callable[[Any, LocalRound], None] | None = None,
    ) -> None:
        if train and optimizer:
            raise ValueError("train replaces the optimizer; make one inside it")
        if isinstance(optimizer, str) and optimizer not in _OPTIMIZERS:
            raise ValueError(
                f"optimizer must be one of {', '.join(_OPTIMIZERS)}, or a function of your own"
            )
        self._build = build
        self._shares_buffers = buffers
        self._device = device
        self._loss = loss
        self._optimizer = optimizer
        self._augment = augment
        self._train = train
        self.images = images
        self.buffer_size = 0  # That many values at the end of the model are not parameters.

    def initial(self, training: Samples, rng: np.random.Generator) -> Array:
        """Build the module, and return it as a flat model."""
        import torch

        from fedrobust.integrations.torch._flat import FlatModule

        torch.manual_seed(int(rng.integers(2**63)))
        shape = training.features.shape[1:]
        module = self._build(shape if self.images else shape[0], training.classes or 1)
        if not self._shares_buffers:
            for layer in module.modules():
                # A frozen layer of a pretrained model needs the statistics that it came with.
                is_trained = all(own.requires_grad for own in layer.parameters(recurse=False))
                if is_trained and "running_mean" in dict(layer.named_buffers(recurse=False)):
                    torch.func.replace_all_batch_norm_modules_(layer)  # It skips other norms.
        self._flat = FlatModule(module.to(self._device), shares_buffers=self._shares_buffers)
        self.buffer_size = self._flat.buffer_size
        self.edges = self._flat.edges
        return self._flat.read()

    def gradient(self, model: Array, batch: Samples, logit_offsets: Array | None = None) -> Array:
        """Return the parameters' gradient, followed by how far the batch lowers each buffer."""
        flat = self._flat
        flat.load(model, training=True)
        features, labels = self._tensors(batch)
        outputs = self._forward(features)
        if logit_offsets is not None:
            outputs = outputs + flat.tensor(logit_offsets)
        gradient = flat.gradient(self._measured(outputs, labels, batch.classes))
        return flat.with_buffers(gradient, model)

    def input_gradient(self, model: Array, batch: Samples) -> Array:
        """Return the loss's gradient in the features."""
        import torch

        flat = self._flat
        flat.load(model, training=False)
        features = flat.tensor(batch.features).requires_grad_()
        # cuDNN's recurrent layers have no backward pass in evaluation mode.
        with torch.backends.cudnn.flags(enabled=False):
            outputs = self._forward(features)
            loss = self._measured(outputs, flat.tensor(batch.labels), batch.classes)
            return np.asarray(torch.autograd.grad(loss, features)[0].numpy(force=True))

    def score(self, model: Array, samples: Samples, logit_offsets: Array | None = None) -> Score:
        """Return the accuracy and the mean loss."""
        import torch

        flat = self._flat
        with torch.no_grad():
            outputs = self._outputs(model, samples)
            if logit_offsets is not None:
                outputs = outputs + flat.tensor(logit_offsets)
            loss = self._measured(outputs, flat.tensor(samples.labels), samples.classes)
        if not samples.classes:
            return Score(None, float(loss))
        return Score(judged(outputs.float().numpy(force=True), samples).accuracy, float(loss))

    def outputs(self, model: Array, samples: Samples) -> Array:
        """Return the logits, or a regression's predictions."""
        import torch

        with torch.no_grad():
            return np.asarray(self._outputs(model, samples).float().numpy(force=True))

    def _outputs(self, model: Array, samples: Samples) -> Any:
        import torch

        flat = self._flat
        flat.load(model, training=False)
        # BatchNorm may use a batch's own statistics, and the rows may be sorted by class.
        order = np.random.default_rng(0).permutation(len(samples.labels))
        batches = np.array_split(order, -(-len(order) // _SCORED_ROWS))
        shuffled = [self._forward(flat.tensor(samples.features[rows])) for rows in batches]
        return torch.cat(shuffled)[flat.tensor(order.argsort())]

    @property
    def _takes_own_steps(self) -> bool:
        return bool(self._train or self._optimizer)

    def _trained(
        self,
        model: Array,
        local: LocalRound,
        batches: Iterator[Samples],
        logit_offsets: Array | None,
        constrained: Callable[[Array], Array] | None,
    ) -> Array:
        """Return the model after the optimiser's steps, or after the user's own training."""
        flat = self._flat
        flat.load(model, training=True)
        classes = 0

        def tensors() -> Iterator[tuple[Any, Any]]:
            nonlocal classes
            for batch in batches:
                classes = batch.classes
                yield self._tensors(batch)
                if constrained:  # By now the caller has taken its step.
                    flat.load(constrained(flat.read()), training=True)

        with flat.lent(logit_offsets):
            if self._train:
                self._train(flat.module, replace(local, batches=tensors()))
                return flat.read()
            optimizer = self._new_optimizer(local.learning_rate)
            for features, labels in tensors():
                optimizer.zero_grad()
                self._measured(self._forward(features), labels, classes).backward()
                optimizer.step()
        return flat.read()

    def _new_optimizer(self, rate: float) -> Any:
        import torch

        if callable(self._optimizer):
            return self._optimizer(self._flat.parameters, rate)
        kind = getattr(torch.optim, _OPTIMIZERS[self._optimizer or "sgd"])
        return kind(self._flat.parameters, lr=rate)

    def _tensors(self, batch: Samples) -> tuple[Any, Any]:
        features = self._flat.tensor(batch.features)
        if self._augment:
            features = self._augment(features)
        return features, self._flat.tensor(batch.labels)

    def _forward(self, features: Any) -> Any:
        try:
            return self._flat.forward(features)
        except RuntimeError as error:
            if features.is_floating_point() and self._reads_tokens(features):
                raise ValueError(
                    "the module reads token ids, but the data was standardised; write "
                    "data = { name = ..., standardize = false }"
                ) from error
            raise

    def _reads_tokens(self, features: Any) -> bool:
        """Whether the module has an embedding, and takes ids in the place of these features."""
        import torch

        embeddings = torch.nn.Embedding, torch.nn.EmbeddingBag
        if not any(isinstance(layer, embeddings) for layer in self._flat.module.modules()):
            return False
        try:
            self._flat.forward(torch.zeros_like(features, dtype=torch.long))
        except Exception:  # The user's module may raise anything.
            return False
        return True

    def _measured(self, outputs: Any, labels: Any, classes: int) -> Any:
        from torch.nn import functional

        if not classes:
            outputs = outputs.reshape(labels.shape)  # A column would be broadcast, in silence.
        if self._loss:
            return self._loss(outputs, labels).mean()
        return (functional.cross_entropy if classes else functional.mse_loss)(outputs, labels)
