"""What attackers know in a round."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Any, TypeAlias

import numpy as np

from fedrobust.caching import cached_property
from fedrobust.geometry import Array
from fedrobust.geometry.cloud import squared_lengths
from fedrobust.lab.data import Samples

Poison: TypeAlias = Callable[[Samples], Samples]
Projection: TypeAlias = Callable[[Array], Array]


def _outside_a_run(*_: object, **__: object) -> Array:
    raise ValueError("this attack needs a scene with `train` or `probe`")


@dataclass(frozen=True)
class Scene:
    """What the attackers know in a round.

    Attributes:
        honest: The round's honest updates, one to a row.
        train: Returns the attackers' own updates, from batches that a function may poison. It also
            takes a list with a function for each, a `penalty` on straying from the model, and a
            function to `project` the update so far after each local step. Every call starts from
            the same state, so an attack can try candidates. The attackers' momentum goes on from
            the call whose rows are sent as they are, or else from the last.
        probe: Returns the aggregate that these forged rows would bring about, and changes nothing.
            It knows the rule and its history, but draws its own buckets and noise.
        model, start: The model now, and before the first round. Updates are subtracted from it.
        aggregates: The latest aggregates, up to 50, oldest first.
        state: The attack's own, to keep anything in from round to round.
        reference: The server's own update in this round, if its rule uses one.
        task, samples: The task, and the training samples of all clients together.
        class_shares: For each honest client, the share of its rows in each class.
        rate: The clients' learning rate. A model is lowered by this times an update.
        clients: The id behind each of the `honest` updates.

    Examples:
        >>> scene = Scene(np.array([[1.0, 0.0], [3.0, 0.0]]), attackers=1)
        >>> scene.mean, scene.radius
        (array([2., 0.]), 1.0)
    """

    honest: Array
    attackers: int
    round: int = 0
    rng: np.random.Generator = field(default_factory=np.random.default_rng)
    train: Callable[..., Array] = _outside_a_run
    probe: Callable[[Array], Array] = _outside_a_run
    model: Array = field(default_factory=lambda: np.zeros(1))
    start: Array = field(default_factory=lambda: np.zeros(1))
    aggregates: Sequence[Array] = ()
    state: dict[Any, Any] = field(default_factory=dict)
    reference: Array | None = None
    task: Any = None
    samples: Samples | None = None
    class_shares: Array | None = None
    rate: float = 1.0
    clients: Sequence[int] = ()

    @property
    def clean_gradient(self) -> Array:
        """The gradient of the true loss, on a fresh batch of everyone's data."""
        return np.asarray(self.task.gradient(self.model, self.batch()))

    def batch(self, size: int = 128) -> Samples:
        """Return so many random training samples."""
        if self.samples is None:
            raise ValueError("this attack needs a scene with `task` and `samples`")
        return self.samples.take(self.rng.integers(len(self.samples.labels), size=size))

    @cached_property
    def mean(self) -> Array:
        """The honest updates' mean."""
        return np.asarray(self.honest.mean(axis=0))

    @cached_property
    def offsets(self) -> Array:
        """Each honest update, less their mean."""
        return np.asarray(self.honest - self.mean)

    @cached_property
    def radius(self) -> float:
        """The honest updates' median distance from their mean."""
        return float(median(np.sqrt(squared_lengths(self.offsets)).tolist()))

    @cached_property
    def drift(self) -> Array:
        """How far the model has come from its start."""
        return np.broadcast_to(self.model - self.start, self.mean.shape)


def unit(vector: Array) -> Array:
    return np.asarray(vector / (np.linalg.norm(vector) or 1))
