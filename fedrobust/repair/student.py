"""What the repair needs of a classifier, so that it runs in NumPy or on a PyTorch device alike."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, Protocol, TypeAlias

from fedrobust.geometry import Array

Tensor: TypeAlias = Any  # an array of the student's own library, on its device


class Student(Protocol):
    """A classifier whose `parameters` can be changed in place."""

    @property
    def library(self) -> ModuleType:
        """NumPy or PyTorch. The repair uses only what they spell alike."""

    @property
    def parameters(self) -> Sequence[Tensor]: ...

    def tensor(self, values: Array) -> Tensor: ...

    def uniform(self, *shape: int) -> Tensor:
        """Return random float32 values between 0 and 1."""

    def logits(self, features: Tensor) -> Array: ...

    def gradients(self, features: Tensor, targets: Tensor) -> Sequence[Tensor]:
        """Return the cross-entropy's gradient in each parameter. Targets are probabilities."""
