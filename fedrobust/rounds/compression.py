"""Telling the operator of updates that were not decompressed."""

from collections.abc import Callable, Sequence

from fedrobust.checks import CodedWarning
from fedrobust.geometry import Array
from fedrobust.rounds import warnings
from fedrobust.updates import Layout
from fedrobust.updates.codes import Suspects, encoded_leaves, sent_as_codes
from fedrobust.updates.tree import Path


def code_warnings(
    layout: Layout,
    discrete: Sequence[Sequence[Array]],
    coded: Sequence[Sequence[Path]],
    sample: Callable[[list[int]], list[Array]],
) -> list[CodedWarning]:
    """Warn of quantised and of packed leaves.

    Args:
        discrete: The clients' integer leaves.
        coded: Each client's float leaves that came as narrow integers.
        sample: Does what `sample_leaves` does, wherever the rows lie.
    """
    said = warnings.about_codes(sent_as_codes(coded))
    suspects = Suspects.of(layout)
    if not suspects.codes:
        return said
    places = suspects.places(layout)
    sampled = dict(zip(places, sample(list(places.values())), strict=True))
    found = encoded_leaves(layout, suspects, sampled, discrete)
    return said + warnings.about_scales(found.scales) + warnings.about_packing(found.packed)
