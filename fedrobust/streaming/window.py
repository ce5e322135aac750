"""The robust mean of an endless stream's latest samples."""

from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fedrobust.checks import check_whole
from fedrobust.geometry.threads import serial_blas
from fedrobust.rounds.buckets import Bucketing
from fedrobust.rounds.cohort import Cohort
from fedrobust.rounds.pinning import Leaves
from fedrobust.rounds.plan import Plan
from fedrobust.rounds.policy import Buckets, Diagnostics, Frozen, Policy
from fedrobust.rounds.result import Result
from fedrobust.rounds.run import Memory, run_round
from fedrobust.rounds.values import LocalValues, measured
from fedrobust.rules.rule import Rule
from fedrobust.solvers import Solver
from fedrobust.solvers.caps import cap_sizes
from fedrobust.streaming.buffer import Bucket, as_points
from fedrobust.streaming.configurable import OverridableProperty
from fedrobust.streaming.open_round import Receipt, screened
from fedrobust.streaming.transactions import Transactions, Undo
from fedrobust.updates import Layout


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
        frozen: As in `aggregate`: the leaves to pin, `()` for none, or "auto".

    Raises:
        ValueError: If an option is out of range, or cannot work with another.
        TypeError: If an argument has the wrong type.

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
        frozen: Frozen = "auto",
    ) -> None:
        self._layout = Layout.like(like)
        self._window = check_whole("window", window, least=1)
        policy = Policy.of(byzantine=byzantine, rule=rule, buckets=buckets, frozen=frozen)
        policy.check_reference(is_given=False)
        self._attackers = policy.attackers(window)
        self._policy = replace(policy, byzantine=self._attackers, diagnostics=Diagnostics.SPREAD)
        self._leaves = Leaves.of(self._layout, policy)
        self._buckets = policy.most_buckets(self._attackers, dimension=None)
        self._rng = np.random.default_rng(seed)
        self._runs: list[Bucket] = []
        self._lengths: list[int] = []
        self._transactions = Transactions()

    @OverridableProperty
    def rule(self) -> Rule:
        """What runs in each estimate, with every part and setting. It is valid as `rule=`."""
        return self._policy.running_rule

    @property
    def covered(self) -> int:
        """How many of the latest samples the estimate covers."""
        return sum(self._lengths)

    def add(self, sample: Any) -> Receipt:
        """Add the stream's next sample.

        Args:
            sample: It has the structure of `like`. It is copied, not kept.

        Returns:
            Whether it counts, and if not, why. A bad sample never raises.
        """
        checked = screened(self._layout, sample, 1)
        if isinstance(checked, str):
            return Receipt(False, checked)
        return self._transactions.run(partial(self._add, checked))

    def estimate(self) -> Result:
        """Estimate the mean of the latest samples.

        Returns:
            The robust mean. Its `weights` and `verdicts` are those of the buckets, oldest first.

        Raises:
            QuorumError: If too few samples have come for the budget.
        """
        return self._transactions.run(self._estimate)

    def _add(self, sample: Bucket, undo: Undo) -> Receipt:
        runs = [*self._runs, sample]
        lengths = [*self._lengths, 1]
        if sum(lengths) > self._window:
            del runs[0], lengths[0]
        if len(runs) > self._buckets:
            first = int(np.add(lengths[:-1], lengths[1:]).argmin())
            row = np.empty(self._layout.dimension, self._layout.dtype)
            runs[first] = runs[first].merged(runs.pop(first + 1), row)
            lengths[first] += lengths.pop(first + 1)
        undo.assign(self, "_runs", runs)
        undo.assign(self, "_lengths", lengths)
        return Receipt(True)

    @serial_blas()
    def _estimate(self, undo: Undo) -> Result:
        undo.assign(self, "_rng", deepcopy(self._rng))
        size = len(self._runs)
        plan = Plan.of(
            self._policy,
            attackers=self._policy.attackers(size),
            clients=size,
            buckets=size,
            dimension=self._layout.dimension,
        )
        lengths = np.array(self._lengths, float)
        buckets = Bucketing.separate(cap_sizes(lengths, plan.attackers))
        cohort = replace(Cohort.unweighted(range(size), {}, ()), counts=lengths, buckets=buckets)
        points = measured(as_points(self._runs).rows, self._layout, plan, self._rng)
        discrete = [run.discrete for run in self._runs]
        coded = [run.coded for run in self._runs]
        values = LocalValues(self._layout, self._leaves, points, points.rows, discrete, coded=coded)
        result, _ = run_round(plan, cohort, points, values, Memory(), self._rng)
        return result
