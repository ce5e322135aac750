"""Feature skew: each site sees its images in its own way."""

from dataclasses import replace

import numpy as np

from fedrobust.geometry import Array
from fedrobust.lab.data.samples import Data, Samples


def rotated(data: Data, shards: list[Array], degrees: float) -> Data:
    """Turn each site's images by an angle of its own, spread evenly over so many degrees.

    The held-out rows are dealt to the sites in turn, so that they show every angle.
    """
    angles = degrees * (np.arange(len(shards)) / len(shards) - 0.5)
    turns = [_rotation(data, angle) for angle in angles]
    black, _ = data.bounds

    def seen(samples: Samples, rows_by_site: list[Array]) -> Samples:
        features = samples.features.copy()
        for rows, turn in zip(rows_by_site, turns, strict=True):
            features[rows] = (samples.features[rows] - black) @ turn + black
        return samples._replace(features=features)

    rows = np.arange(len(data.held_out.labels))
    dealt = [rows[site :: len(shards)] for site in range(len(shards))]
    return replace(data, training=seen(data.training, shards), held_out=seen(data.held_out, dealt))


def _rotation(data: Data, degrees: float) -> Array:
    """Return the sparse matrix that turns flat rows about their centre, by bilinear sampling."""
    from scipy.sparse import csr_array  # Slow to import.

    size = data.training.features.shape[1]
    places = data.pixels(np.arange(size)[None])[0]
    _, height, width = places.shape
    middle = complex(width - 1, height - 1) / 2
    rows, columns = np.indices((height, width))
    sources = (columns + 1j * rows - middle) * np.exp(1j * np.radians(degrees)) + middle
    turn = csr_array((size, size), dtype=np.float32)
    for down, right in np.ndindex(2, 2):
        row = np.floor(sources.imag).astype(int) + down
        column = np.floor(sources.real).astype(int) + right
        is_inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
        shares = (1 - abs(sources.imag - row)) * (1 - abs(sources.real - column))
        origins = places[:, row[is_inside], column[is_inside]].ravel()
        targets = places[:, is_inside].ravel()
        weights = np.tile(shares[is_inside], len(places)).astype(np.float32)
        turn += csr_array((weights, (origins, targets)), shape=turn.shape)
    return turn  # type: ignore[no-any-return]
