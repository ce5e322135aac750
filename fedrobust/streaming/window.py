"""The robust mean of an endless stream's latest samples."""

import threading
from typing import Any

import numpy as np

from fedrobust.checks import check_whole
from fedrobust.rounds.buckets import Bucketing
from fedrobust.rounds.budget import (
    Buckets,
    attackers_among,
    bucket_count,
    check_byzantine,
    check_size,
)
from fedrobust.rounds.result import Result
from fedrobust.rounds.run import run_round
from fedrobust.rules.registry import find_rule
from fedrobust.rules.rule import Rule
from fedrobust.solvers import Solver
from fedrobust.solvers.caps import cap_sizes
from fedrobust.streaming.buffer import Bucket, as_points
from fedrobust.streaming.open_round import Receipt, screened
from fedrobust.updates import Batch, Layout


class SlidingMean:
    """Keeps runs of consecutive samples as bucket means, and drops each run when it gets too old.

    No sample older than `window` counts. Since a run goes whole, up to 2 × window / buckets of
    the oldest samples within the window may have gone with it.

    Args:
        like: A sample with the structure, shapes and dtypes that all must have.
        window: How many of the latest accepted samples to cover.
        byzantine: The most corrupt samples in any window: a count, or a fraction of `window`.
        rule: A rule's name, a rule, or a solver.
        buckets: The most runs to keep.
        seed: Fixes the random choices.

    Examples:
        >>> stream = SlidingMean(like=0.0, window=4, byzantine=1)
        >>> for sample in [50.0, 1.0, 2.0, 1e9, 3.0]:
        ...     receipt = stream.add(sample)
        >>> stream.estimate().value
        2.0
    """

    def __init__(
        self,
        like: Any,
        *,
        window: int,
        byzantine: int | float,
        rule: str | Rule | Solver = "filter",
        buckets: Buckets = "auto",
        seed: int | None = None,
    ) -> None:
        self._layout, self._rule = Layout.like(like), find_rule(rule)
        self._window = check_whole("window", window, least=1)
        self._attackers = attackers_among(window, check_byzantine(byzantine))
        check_size(self._rule, window, self._attackers)
        self._buckets = bucket_count(buckets, self._rule, self._attackers)
        self._rng = np.random.default_rng(seed)
        self._runs: list[Bucket] = []
        self._lengths: list[int] = []
        self._lock = threading.Lock()

    @property
    def covered(self) -> int:
        """How many of the latest samples the estimate covers."""
        return sum(self._lengths)

    def add(self, sample: Any) -> Receipt:
        """Add a sample, or reject it with a reason."""
        checked = screened(self._layout, sample, 1)
        if isinstance(checked, str):
            return Receipt(False, checked)
        with self._lock:
            runs, lengths = self._runs, self._lengths
            runs.append(checked)
            lengths.append(1)
            if self.covered > self._window:
                del runs[0], lengths[0]
            if len(runs) > self._buckets:
                first = int(np.add(lengths[:-1], lengths[1:]).argmin())
                runs[first] = runs[first].merged(runs.pop(first + 1))
                lengths[first] += lengths.pop(first + 1)
        return Receipt(True)

    def estimate(self) -> Result:
        """Return the robust mean. Its `weights` are those of the buckets, oldest first."""
        with self._lock:
            runs, lengths = self._runs, np.array(self._lengths, float)
            check_size(self._rule, len(runs), self._attackers)
            discrete = [run.discrete for run in runs]
            batch = Batch(self._layout, as_points(runs), np.arange(len(runs)), lengths, discrete)
            buckets = Bucketing.separate(cap_sizes(lengths, self._attackers))
            return run_round(
                self._rule, batch, attackers=self._attackers, buckets=buckets, rng=self._rng
            )[0]
