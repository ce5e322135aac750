"""Which leaves a round pins or mends, and what the operator is told of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fedrobust.checks import CodedWarning
from fedrobust.geometry import Array
from fedrobust.rounds import warnings
from fedrobust.rounds.cohort import Cohort
from fedrobust.rounds.plan import Plan
from fedrobust.rounds.policy import Policy
from fedrobust.rounds.shared import Repairs, Survey
from fedrobust.rules.spectral import Mean
from fedrobust.updates import Layout
from fedrobust.updates.names import select_leaves
from fedrobust.updates.tensors import float_steps
from fedrobust.updates.tree import Path, describe


@dataclass(frozen=True)
class Leaves:
    """The leaves that make up a flat row.

    Attributes:
        paths: Where each lies in an update.
        is_named: Which of them `frozen=` names.
        is_plain: Which are averaged value by value, as LoRA factors are not.
        has_patterns: Whether signs and ties mean something, as they do not in a gradient.
        steps: The `float_steps` of each one's dtype.
    """

    paths: Sequence[Path]
    is_named: Array
    is_plain: Array
    has_patterns: bool
    steps: Array

    @classmethod
    def of(cls, layout: Layout, policy: Policy) -> "Leaves":
        """Return a model's leaves. Raise if `frozen=` names one that cannot be pinned."""
        named = _named(policy, [*layout.leaves])
        factors = {path for pair in layout.pairs for path in (pair.a, pair.b)}
        if named & factors:
            raise ValueError(
                f"low_rank=True factors {describe(min(named & factors, key=str))} anew in every "
                f"round, so it cannot be pinned; take it out of frozen="
            )
        paths = [*layout.continuous]
        is_named = np.array([path in named for path in paths])
        is_plain = np.array([path not in factors for path in paths])
        steps = np.array([float_steps(leaf.dtype) for leaf in layout.continuous.values()])
        return cls(paths, is_named, is_plain, has_patterns=True, steps=steps)

    @classmethod
    def of_gradients(cls, paths: Sequence[Path], policy: Policy, steps: ArrayLike = ()) -> "Leaves":
        """Return a gradient's leaves. Only a round needs their `steps`."""
        named = _named(policy, paths)
        is_named = np.array([path in named for path in paths])
        is_plain = np.ones(len(paths), bool)
        return cls(paths, is_named, is_plain, has_patterns=False, steps=np.array(steps))

    @property
    def is_integer(self) -> Array:
        return np.asarray(self.steps[:, 0] == 0)

    def described(self, chosen: ArrayLike) -> list[str]:
        return [describe(self.paths[leaf]) for leaf in np.flatnonzero(chosen).tolist()]


def _named(policy: Policy, paths: Sequence[Path]) -> set[Path]:
    return set() if policy.frozen == "auto" else select_leaves(policy.frozen, paths)


class Pinning:
    """One round's rules for what the clients share. It reads a survey, and no values."""

    def __init__(self, plan: Plan, cohort: Cohort, leaves: Leaves, weights: Array) -> None:
        self._cohort = cohort
        self._leaves = leaves
        self._is_automatic = plan.policy.frozen == "auto"
        self._trusted = cohort.trusted_rows(weights)

        rows = len(cohort.owners)
        strays = 0 if leaves.paths == [()] else plan.budget
        # However few rows are left, those that set a pattern must include an honest one.
        least = plan.attackers + 1
        self._majority = max(rows // 2 + 1, least)
        is_unsuspecting = isinstance(plan.policy.last_rule, Mean)
        is_plain_mean = is_unsuspecting and plan.policy.is_weighted_mean
        self._honest = max(rows if is_plain_mean else rows - strays, least)
        # A mean suspects nobody, so it discards no change, even behind a step.
        self._unchanged = max(rows, least) if is_unsuspecting else self._honest
        self._safe_rank = min(rows // 2, rows - 1 - plan.attackers)
        self._mends_signs = leaves.has_patterns and self._honest < rows

    @property
    def is_needed(self) -> bool:
        return self._is_automatic or self._leaves.has_patterns or bool(self._leaves.is_named.any())

    @property
    def thresholds(self) -> tuple[int, int]:
        """The fewest rows with equal values, and with no negative one, that are of interest."""
        least_same = self._unchanged if self._is_automatic else self._majority
        more_than_all = len(self._trusted) + 1
        return least_same, self._honest if self._mends_signs else more_than_all

    def is_idle(self, found: Survey) -> bool:
        """Whether there is but one leaf, and the clients share no pattern in it."""
        if len(self._leaves.paths) > 1 or self._leaves.is_named[0]:
            return False
        least_same, least_nonnegative = self.thresholds
        is_shared = np.count_nonzero(found.is_same) >= least_same
        return not (is_shared or np.count_nonzero(found.is_nonnegative) >= least_nonnegative)

    def repairs(self, found: Survey, *, is_mean: bool) -> Repairs:
        """Say what to restore. Unless it `is_mean`, the rule may have moved a leaf on purpose."""
        is_pinned = self._is_pinned(found)
        # A leaf that most clients leave as it was is either pinned, or someone's own to train.
        is_trained = found.is_same.sum(axis=1) < self.thresholds[0]
        is_forced = self._leaves.is_named | is_mean
        has_patterns = self._leaves.is_plain & self._leaves.has_patterns
        is_nonnegative = found.is_nonnegative.sum(axis=1) >= self.thresholds[1]
        is_nonnegative &= found.is_nonnegative[:, self._trusted > 0].all(axis=1)
        is_nonnegative &= has_patterns & (is_trained | (is_pinned & ~is_forced))
        return Repairs(
            holders=np.where(is_pinned, found.is_same.argmax(axis=1), -1),
            is_forced=is_forced,
            is_nonnegative=is_nonnegative,
            may_be_tied=has_patterns & is_trained,
            trusted=self._trusted,
            counts_trusted=self._is_automatic,
            least=self._honest,
            safe_rank=self._safe_rank,
        )

    def discarded(self, found: Survey) -> Array:
        """Return by leaf and row what is lost, except what the user pinned against strangers."""
        is_trusted = self._trusted > 0
        is_told = ~is_trusted if self._is_automatic else is_trusted
        return np.asarray(~found.is_same & self._is_pinned(found)[:, None] & is_told)

    def warnings(self, found: Survey, is_discarded: Array, is_mended: Array) -> list[CodedWarning]:
        said = []
        if is_discarded.any():
            leaves = self._leaves.described(is_discarded.any(axis=1))
            owners = self._cohort.owners[is_discarded.any(axis=0)]
            is_named = (owners >= 0).all()  # Those who share a bucket cannot be told apart.
            clients = self._cohort.ids(owners) if is_named else []
            said.append(warnings.changes_discarded(leaves, clients))
        if is_mended.any():
            said.append(warnings.pattern_restored(self._leaves.described(is_mended)))
        is_missed = self._leaves.is_named & ~self._is_pinned(found)
        if is_missed.any():
            said.append(warnings.frozen_skipped(self._leaves.described(is_missed)))
        return said

    def _is_pinned(self, found: Survey) -> Array:
        sharing = found.is_same.sum(axis=1)
        if self._is_automatic:
            is_pinned = sharing >= self._unchanged
        else:
            is_unanimous = found.is_same.all(axis=1)  # Pinning those only undoes rounding.
            is_pinned = is_unanimous | (self._leaves.is_named & (sharing >= self._majority))
        return np.asarray(is_pinned & self._leaves.is_plain)
