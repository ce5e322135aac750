"""Keeping a large site, which takes more steps and sends a longer update, from looking guilty."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fedrobust.checks import CodedWarning, check_real
from fedrobust.geometry import Array, Points
from fedrobust.geometry.bands import bands_of, rescaled
from fedrobust.rules.history import MOST_CLIENTS
from fedrobust.rules.round import Round, moved
from fedrobust.rules.rule import Decision
from fedrobust.rules.steps import Rest, Reweighing

_NOTABLY_SHORTER = 1.2  # A step that is so much shorter costs about a point in a short job.


class _Evened(NamedTuple):
    points: Points
    scales: Array  # what each update was divided by


@dataclass(frozen=True)
class EvenLengths(Reweighing):
    """A step that has the rest of the chain judge updates at the median length, as far as their
    counts explain the difference. The aggregate is still a mean of the updates as they came.

    It does nothing unless updates with larger counts are longer. It also sits out among more than
    512 clients, in buckets, under a sketch and with `low_rank=True`. Attackers can claim large
    counts, so put `LimitShift` before it.

    Args:
        reach: Let the larger half of the sites have g times the counts and the lengths of the
            smaller half. No update is then rescaled by more than g to this power.

    Raises:
        ValueError: If that is negative.

    Examples:
        >>> import fedrobust as fr
        >>> counts = [100, 200, 300, 400, 500, 600, 2000]
        >>> updates = [[count, count * (-1) ** n / 9] for n, count in enumerate(counts)]
        >>> for steps in [], [EvenLengths()]:
        ...     rule = fr.rules.chain(*steps, fr.rules.Spectral("filter"))
        ...     print(fr.aggregate(updates, byzantine=1, counts=counts, rule=rule).weights[6] > 0.1)
        False
        True
    """

    reach: float = 2.0

    _hides_coordinates = True

    def __post_init__(self) -> None:
        check_real("reach", self.reach, least=0)

    def combine(self, round: Round, rest: Rest, state: Any) -> Decision:
        evened = self._evened(round) if round.byzantine else None
        if evened is None:
            return rest(round)
        points, scales = evened
        weights = self._weights_of(rest(moved(round, points)))
        shortening = np.average(scales, weights=round.claimed_counts) / (weights @ scales)
        if shortening > _NOTABLY_SHORTER:
            round.warn(_step_shortened(shortening))
        return Decision(weights)

    def _evened(self, round: Round) -> _Evened | None:
        counts = round.claimed_counts
        is_exact = round.size <= MOST_CLIENTS and not (round._is_bucketed or round.points.sketch)
        if not (is_exact and round._band_lengths and _growth(counts, round) > 1):
            return None
        lengths = round._band_lengths()

        # Running statistics, for one, do not grow with the steps as the weights do.
        limits = np.array([min(_growth(own, round), _growth(counts, round)) for own in lengths])
        limits = limits[:, None] ** self.reach
        main = int(np.argmax([band.dimension for band in bands_of(round.points)]))
        if limits[main] == 1:
            return None
        sizes = counts / np.median(counts)
        scales = lengths[main] / np.median(lengths[main])
        scales = scales.clip(np.minimum(sizes, 1), np.maximum(sizes, 1))
        scales = scales.clip(1 / limits, limits)
        return _Evened(rescaled(round.points, lengths, 1 / scales, round.honest), scales[main])


def _growth(values: Array, round: Round) -> float:
    """Return the ratio between the halves with the larger and the smaller counts, or else 1.

    It is that of their medians, or less if f attackers could have chosen those. Attackers who claim
    large counts also push a median out to an honest extreme, which makes chance look like growth.
    So it is measured f / 2 ranks further in, and extrapolated from there.
    """
    order = np.argsort(round.claimed_counts, kind="stable")
    half = (round.size + 1) // 2
    outer = max(round.byzantine, (half - 1) // 2)
    inner = (half + round.byzantine - 1) // 2
    larger = np.sort(values[order[-half:]])[-1 - inner]
    smaller = np.sort(values[order[:half]])[inner]
    if not 0 < smaller < larger < np.inf:
        return 1.0
    power = (round.size - 1 - 2 * outer) / (round.size - 1 - 2 * inner)
    with np.errstate(over="ignore"):
        return float((larger / smaller) ** power)


def _step_shortened(factor: float) -> CodedWarning:
    return CodedWarning(
        "step_shortened",
        f"The cap on counts shortens the step: the largest sites send the longest updates, so "
        f"plain FedAvg's step would be about {factor:.1f} times as long. To learn as fast, and if "
        f"those counts are true, multiply the server's learning rate by that. In Flower, that is "
        f"FedAvgM(server_learning_rate={factor:.1f}).",
    )
