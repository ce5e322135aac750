"""What both Flower strategies do with a round's replies, in terms that are free of Flower."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fedrobust.geometry import Array, ListedRows
from fedrobust.rounds.budget import attackers_among
from fedrobust.rounds.products import check_low_rank
from fedrobust.rounds.run import tolerated
from fedrobust.rounds.shared import restore, survey
from fedrobust.rules.registry import find_rule
from fedrobust.rules.rule import ClientId
from fedrobust.solvers.caps import cap_sizes
from fedrobust.streaming.aggregator import Aggregator
from fedrobust.streaming.open_round import screened
from fedrobust.updates import BadUpdate, Layout, screen_count
from fedrobust.updates.batch import majority_layout
from fedrobust.updates.tree import take_apart


class Reply(NamedTuple):
    """The count that a node claims, with its metrics or arrays, or why those cannot be had."""

    examples: Any
    content: Any


class Merged(NamedTuple):
    model: Any
    is_safe: bool  # False if rejections may have left the attackers in the majority.
    weights: dict[ClientId, float]
    rejected: dict[ClientId, str]


def decoded(decode: Callable[[], Any]) -> Any:
    """Return a list or dict of arrays, or else why the bytes are none."""
    try:
        arrays = decode()
    except Exception as error:  # A node's bytes can make a decoder raise anything.
        return f"its arrays cannot be decoded: {type(error).__name__}: {error}"
    values = arrays.values() if isinstance(arrays, dict) else arrays
    return arrays if all(isinstance(a, np.ndarray) for a in values) else "it holds no plain arrays"


@dataclass
class ReplyAggregator:
    """Keeps one `Aggregator`, and so one history, for as long as the model keeps its shape."""

    settings: dict[str, Any]
    low_rank: bool = False
    model: Any = None  # what the nodes were last sent
    _aggregator: Aggregator | None = None
    _shapes: Any = None

    def __post_init__(self) -> None:
        # Wrong settings should fail now, not in round 1.
        self._byzantine = Aggregator(0.0, **self.settings).byzantine
        self._rule = find_rule(self.settings["rule"])
        self.least_nodes = self._rule.least_updates(int(self._byzantine))
        if self.low_rank:
            check_low_rank(self._rule, self.settings["buckets"])
        # Distances are the same between models as between their changes. Lengths are not.
        self._takes_models = not self._rule.needs_coordinates

    def merge(self, replies: Mapping[ClientId, Reply]) -> Merged:
        """Aggregate the replies into the next model. Raise `ValueError` if too few are usable."""
        layout, start = self._reference(replies)
        aggregator, reasons, rows = self._aggregator_for(layout), {}, []
        for node, (count, arrays) in replies.items():
            if isinstance(arrays, str):
                reasons[node] = arrays
                aggregator.submit(node, None)
            elif self._takes_models:
                aggregator.submit(node, arrays, count=count)
            elif isinstance(update := screened(layout, arrays, count), str):
                reasons[node] = update
                aggregator.submit(node, None)
            else:
                with np.errstate(over="ignore"):
                    change = [update.row[:] - start, *update.discrete]
                if aggregator.submit(node, change, count=update.mass):
                    rows.append(layout.screen(take_apart(arrays)).pieces)
        try:
            result = aggregator.close_round()
        except ValueError as error:
            aggregator.discard_round()
            raise ValueError(f"{error}. Rejected: {reasons}") from None
        model = result.value
        if not self._takes_models:
            row, sent = start + model[0], ListedRows(rows, layout.dtype)
            honest = sent.size - tolerated(self._rule, layout, result.byzantine)
            restore(
                row, sent, layout.edges, honest, survey(sent, layout.edges, honest), is_mean=False
            )
            model = layout.rebuild(row, [model[1:]])
        return Merged(
            model,
            result.byzantine >= attackers_among(len(replies), self._byzantine),
            dict(zip(result.clients, result.weights.tolist(), strict=True)),
            {result.clients[index]: why for index, why in result.rejected.items()} | reasons,
        )

    def comparable(self, claims: Mapping[ClientId, Reply]) -> dict[ClientId, Reply]:
        """Return capped counts, with the metrics that a majority reports in the same form.

        A node is left out if it lacks one of those, or has NaN where the majority has none.
        """
        counts = {}
        for node, (count, _) in claims.items():
            with suppress(BadUpdate):
                counts[node] = screen_count(count)
        traits = {node: _traits(claims[node].content) for node in counts}
        votes = Counter(trait for own in traits.values() for trait in own)
        usual = {trait for trait, voters in votes.items() if 2 * voters > len(counts)}
        nodes = [node for node in counts if usual <= traits[node]]
        if not nodes:
            return {}
        budget = self._byzantine
        attackers = budget if isinstance(budget, int) else attackers_among(len(claims), budget)
        claimed = np.array([counts[node] for node in nodes])
        if len(nodes) <= 2 * attackers:  # No claim can be vouched for.
            claimed[:] = claimed.min()
        masses = cap_sizes(claimed, attackers)
        capped = np.minimum(claimed, claimed[masses == 1].min() * masses).tolist()
        keys = {key for key, _ in usual}
        return {
            node: Reply(count, {k: v for k, v in claims[node].content.items() if k in keys})
            for node, count in zip(nodes, capped, strict=True)
        }

    def _reference(self, replies: Mapping[ClientId, Reply]) -> tuple[Layout, Array | float]:
        """The model that was sent decides, unless a majority answers with another structure."""
        model, self.model = self.model, None
        if self.low_rank:
            if not model:
                raise ValueError(
                    "low_rank=True takes its ranks from the global model, and has none"
                )
            return Layout.like(model, low_rank=True), 0.0
        trees = []
        for _, arrays in replies.values():
            with suppress(BadUpdate):
                trees.append(take_apart(arrays))
        try:
            voted = majority_layout(trees, len(replies), len(replies) // 2 if model else 0)
        except ValueError:
            if not model:
                raise
            voted = None
        with suppress(BadUpdate, TypeError, ValueError):
            known = Layout.like(model)
            if voted is None or _shapes(voted) == _shapes(known):
                return known, known.copy_row(model)[0]
        if voted is None:
            raise ValueError("neither the global model nor a majority of the replies is usable")
        return voted.with_infinities(trees, least=len(replies) // 2 + 1), 0.0

    def _aggregator_for(self, layout: Layout) -> Aggregator:
        masks = {path: signs.tobytes() for path, signs in layout.infinities.items()}
        if self._aggregator is None or self._shapes != (layout.leaves, masks):
            leaves = [((layout.dimension,), layout.dtype), *layout.discrete.values()]
            like = layout if self._takes_models else [np.zeros(*leaf) for leaf in leaves]
            self._aggregator = Aggregator(like, **self.settings, low_rank=self.low_rank)
            self._shapes = layout.leaves, masks
        return self._aggregator


def _traits(metrics: Mapping[str, Any]) -> set[tuple[str, Any]]:
    traits: set[tuple[str, Any]] = set()
    for key, value in metrics.items():
        traits.add((key, "text" if isinstance(value, str | bytes) else np.shape(value)))
        with suppress(OverflowError, TypeError, ValueError):
            if not isinstance(value, str | bytes) and np.isfinite(np.array(value, float)).all():
                traits.add((key, "finite"))
    return traits


def _shapes(layout: Layout) -> Any:
    return {path: leaf.shape for path, leaf in layout.leaves.items()}
