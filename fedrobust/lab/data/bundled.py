"""The data sets that need no file."""

from collections.abc import Callable
from typing import Annotated

import numpy as np
from pydantic import Field

from fedrobust.files.idx import MOST_VALUES
from fedrobust.geometry import Array
from fedrobust.lab.data.prepared import Part, Preparation, Stored
from fedrobust.lab.data.samples import Data, Samples

_SYNTHETIC_SAMPLES = 20_000
_Dimension = Annotated[int, Field(gt=0, le=MOST_VALUES // _SYNTHETIC_SAMPLES)]


def digits() -> Data:
    """scikit-learn's 1,797 handwritten digits of 8 x 8 pixels."""
    from sklearn.datasets import load_digits  # Slow to import, and only the driver needs it.

    pixels, labels = load_digits(return_X_y=True)
    return Preparation().apply(Stored(Part(pixels.reshape(-1, 8, 8), labels)), scale=16)


def gaussian(*, dimension: _Dimension = 100) -> Data:
    """Standard normal samples around a mean of ones, for the task `mean`."""
    return _around_ones(np.random.default_rng(0).standard_normal((_SYNTHETIC_SAMPLES, dimension)))


def heavy_tailed(
    *, dimension: _Dimension = 100, index: Annotated[float, Field(gt=1)] = 2.1
) -> Data:
    """Pareto samples around a mean of ones, for the task `mean`."""
    draws = np.random.default_rng(0).pareto(index, (_SYNTHETIC_SAMPLES, dimension))
    return _around_ones(draws - 1 / (index - 1))


DATA: dict[str, Callable[..., Data]] = {d.__name__: d for d in (digits, gaussian, heavy_tailed)}


def _around_ones(noise: Array) -> Data:
    """The one held-out row is the true mean."""
    rows = (noise + 1).astype(np.float32)
    training = Samples(rows, np.zeros(len(rows), int), 1)
    return Data(training, Samples(np.ones_like(rows[:1]), np.zeros(1, int), 1))
