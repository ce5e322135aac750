"""Shrinking suspects' arrays towards the robust aggregate, so that any average of them is safe.

With μ the aggregate, a reply x is shown as μ + t (x - μ). The factor t is the largest, up to 1, at
which neither a plain mean nor one by counts gives x more than twice the weight that the rule did.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fedrobust.geometry import Array, ListedRows, Points
from fedrobust.integrations._defence import Defence
from fedrobust.integrations.flower._claims import Range
from fedrobust.rounds.result import Result
from fedrobust.rules.round import ClientId
from fedrobust.updates import Layout
from fedrobust.updates.leaves import cast_to, flat_view, is_inexact
from fedrobust.updates.tree import Path, take_apart

_MOST_GAIN = 2  # times its weight under the rule, or times the distance of an honest reply


class Shrinking:
    """The accepted replies of a round, as a strategy may see them.

    Attributes:
        factors: Each node's t.
    """

    def __init__(
        self,
        defence: Defence,
        result: Result,
        layout: Layout,
        contents: Mapping[ClientId, Any],
        shares: Mapping[ClientId, tuple[float, int]],
    ) -> None:
        """
        Args:
            contents: Each accepted node's arrays, in the order of the result's.
            shares: The sum of the counts that each node's replies show, and how many those are.
        """
        self._defence = defence
        self._attackers = defence.attackers(len(result.weights))
        self._layout = layout
        self._centre = take_apart(result.value).leaves
        self._leaves = {node: take_apart(own).leaves for node, own in contents.items()}
        # Any invertible matrix can be moved from one LoRA factor to the other, unseen.
        self._low_rank = {path for pair in layout.pairs for path in (pair.a, pair.b)}
        self._replaced = {node: set(self._low_rank) for node in contents}
        for path in self._centre.keys() - self._low_rank:
            for node in self._strays(path):
                if not defence.trusts(node):
                    self._replaced[node].add(path)
        factors = self._factors(result, np.array([shares[node] for node in contents], float))
        self.factors = dict(zip(contents, factors.tolist(), strict=True))

    def changes(self, node: ClientId) -> bool:
        return self.factors[node] < 1 or bool(self._replaced[node])

    def shown(self, node: ClientId, like: Any = None) -> Any:
        """Return a node's arrays, with the order and the dtypes of `like` or of the aggregate."""
        tree = None if like is None else take_apart(like)
        skeleton = tree.skeleton if tree else self._layout.skeleton
        usual = tree.leaves if tree else self._centre
        return skeleton.fill(lambda path: _cast(self._leaf(node, path), usual[path].dtype))

    def _leaf(self, node: ClientId, path: Path) -> Any:
        centre = self._centre[path]
        own = self._leaves[node][path]
        factor = self.factors[node]
        if path in self._replaced[node]:
            return centre
        if factor == 1 or path not in self._layout.continuous:
            return own
        if factor < np.finfo(np.float32).tiny:  # A mask's -inf times 0 would be NaN.
            return centre
        dtype = np.result_type(centre.dtype, own.dtype, np.float32)
        mixed = np.multiply(own, factor, dtype=dtype)
        mixed += np.multiply(centre, 1 - factor, dtype=dtype)
        return np.asarray(mixed)

    def _factors(self, result: Result, shares: Array) -> Array:
        is_accepted = np.array([own.reason is None for own in result.verdicts.values()])
        kept = np.array([own.kept for own in result.verdicts.values()])[is_accepted]
        assert result._shares is not None
        capped = result._shares[is_accepted]
        counts, copies = shares.T
        excess = np.maximum(counts / counts.sum() / capped, copies / copies.mean())
        factors = np.minimum(_MOST_GAIN * kept / np.maximum(excess, 1), 1)

        # A solver's weight proves that a reply is near, unless it is tiny or a whole bucket's.
        policy = self._defence.policy
        is_solver = policy.has_solver and policy.is_weighted_mean
        is_proven = (_MOST_GAIN * capped * len(capped) >= 1) | (factors == 0)
        is_proven &= is_solver and result.buckets == len(capped)
        if self._attackers and not is_proven.all():
            factors = np.where(is_proven, factors, np.minimum(factors, self._nearness()))
        return np.where([self._defence.trusts(node) for node in self._leaves], 1, factors)

    def _nearness(self) -> Array:
        """Return 1 up to twice an honest distance from μ. Beyond it, the farther ends nearer."""
        paths = [
            path
            for path in self._layout.continuous
            if path not in self._low_rank and np.isfinite(self._centre[path]).all()
        ]
        if not paths:
            return np.ones(len(self._leaves))

        def pieces(leaves: dict[Path, Any]) -> list[Any]:
            return [flat_view(_cast(leaves[path], self._centre[path].dtype)) for path in paths]

        rows = ListedRows([pieces(own) for own in self._leaves.values()], self._layout.dtype)
        centre = np.concatenate([own[:] for own in pieces(self._centre)], dtype=self._layout.dtype)
        distances = Points(rows).distances_to(centre).astype(float)
        limit = _MOST_GAIN * np.sort(distances)[-self._attackers - 1]
        ratios = np.divide(limit, distances, out=np.ones(len(distances)), where=distances > limit)
        return np.asarray(ratios**2)

    def _strays(self, path: Path) -> list[ClientId]:
        """Return the nodes whose leaf is harmful in a way that no distance shows."""
        centre = self._centre[path]
        arrays = {node: leaves[path] for node, leaves in self._leaves.items()}
        if not centre.size or centre.dtype.kind in "bc":
            return []
        if self._is_claim(path):
            usual = Range.of(arrays.values(), self._attackers)
            return [node for node, own in arrays.items() if not usual.admits(own)]
        if self._defence.policy.frozen != ():
            alike = [node for node, own in arrays.items() if own.flat[0] == centre.flat[0]]
            if 2 * len(alike) > len(arrays):
                pinned = {node for node in alike if np.array_equal(arrays[node], centre)}
                if 2 * len(pinned) > len(arrays):
                    return [node for node in arrays if node not in pinned]
        if centre.size > 1 and centre.min() >= 0:  # as a running variance is
            negative = [node for node, own in arrays.items() if own.min() < 0]
            return negative if len(negative) <= self._attackers else []
        return []

    def _is_claim(self, path: Path) -> bool:
        """Whether it is a counter, or a number that is no part of the model, such as of steps."""
        if path not in self._layout.continuous:
            return True
        model = self._defence.model
        is_single = self._centre[path].size == 1 and len(self._centre) > 1
        return is_single and bool(model) and len(path) == 1 and not _holds(model, path[0])


def _holds(model: Any, key: Any) -> bool:
    return key in model if isinstance(model, dict) else key.place < len(model)


def _cast(array: Array, dtype: np.dtype[Any]) -> Array:
    if array.dtype == dtype:
        return array
    if dtype.kind == "c" or not (is_inexact(array.dtype) or is_inexact(dtype)):
        return array.astype(dtype)
    values = array.astype(float).ravel()
    is_masked = np.isinf(values)
    cast = cast_to(values.copy(), dtype)
    cast[is_masked] = values[is_masked]
    return cast.reshape(array.shape)
