"""What every adapter does with a round's replies, in terms that are free of its host."""

import os
import secrets
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fedrobust.checks import check_whole
from fedrobust.geometry import Array
from fedrobust.rounds import warnings
from fedrobust.rounds.budget import (
    Buckets,
    Sketching,
    attackers_among,
    bucket_count,
    check_byzantine,
    check_size,
    check_sketch,
)
from fedrobust.rounds.log import append_round
from fedrobust.rounds.products import check_low_rank
from fedrobust.rounds.reference import flat_reference
from fedrobust.rounds.run import Memory, run_round
from fedrobust.rounds.trusted import check_trusted
from fedrobust.rules.history import with_history
from fedrobust.rules.registry import find_rule
from fedrobust.rules.rule import ClientId, Rule
from fedrobust.solvers import Solver
from fedrobust.streaming.archive import read_archive, write_archive
from fedrobust.streaming.checkpoint import describe_memory, described_memory
from fedrobust.updates import BadUpdate, Batch, Layout, require_some
from fedrobust.updates.batch import listed_batch, majority_layout, screen_counts, screen_each
from fedrobust.updates.tree import Tree, take_apart


class Reply(NamedTuple):
    """The count that a node claims, with its arrays or metrics, or the reason to reject it."""

    examples: Any
    content: Any


class Merged(NamedTuple):
    """A round's outcome. Without a `model`, the global one stays. `notices` are for the log."""

    model: Any
    weights: dict[ClientId, float]
    rejected: dict[ClientId, str]
    notices: list[str]

    def diagnostics(self, *, reasons: bool) -> dict[str, Any]:
        return {
            "fedrobust/rejected": len(self.rejected),
            **{
                f"fedrobust/rejected/{n}": why if reasons else 1 for n, why in self.rejected.items()
            },
            **{f"fedrobust/weight/{node}": weight for node, weight in self.weights.items()},
        }


class Defence:
    """Aggregates replies where they lie, and remembers each node's past rounds.

    Attributes:
        model: What the nodes were last sent, if that is known and can be read.
        is_vouched_for: False while that model is one that a node supplied.
        sampled: How many nodes it was sent to.
    """

    def __init__(
        self,
        *,
        byzantine: int | float,
        rule: str | Rule | Solver = "filter",
        buckets: Buckets = "auto",
        seed: int | None = None,
        history: bool = True,
        sketch: Sketching = "auto",
        low_rank: bool = False,
        trusted: Iterable[ClientId] | None = None,
        log: str | os.PathLike[str] | None = None,
    ) -> None:
        self.byzantine, self._sketch = check_byzantine(byzantine), check_sketch(sketch)
        self.rule = with_history(find_rule(rule)) if history else find_rule(rule)
        self._buckets, self._low_rank = buckets, low_rank
        self._trusted = {str(node) for node in check_trusted(trusted)}
        self._entropy = (
            secrets.randbits(128) if seed is None else check_whole("seed", seed, least=0)
        )
        self._log = None if log is None else Path(log)
        self._memory, self._round, self._dimension = Memory(), 0, 0
        self._said: set[str] = set()
        self.model: Any = None
        self.is_vouched_for, self.sampled = True, 0
        least_attackers = self.byzantine if isinstance(self.byzantine, int) else 1
        self.least_nodes = self.rule.least_updates(least_attackers)
        bucket_count(buckets, self.rule, least_attackers)
        if low_rank:
            check_low_rank(self.rule, buckets)
        if self._log and not self._log.parent.is_dir():
            raise ValueError(f"log must be a file in a folder that exists, got {str(log)!r}")

    def attackers(self, nodes: int) -> int:
        """Attackers answer first, so a fraction refers to all that were asked."""
        if isinstance(self.byzantine, int):
            return self.byzantine
        return attackers_among(max(nodes, self.sampled, 1), self.byzantine)

    def merge(
        self,
        round: int | None,
        replies: Mapping[ClientId, Reply],
        reference: Any = None,
        *,
        are_changes: bool = False,
    ) -> Merged:
        """Aggregate whole models, or changes to one. Nothing that they hold makes this raise."""
        nodes, rejected = list(replies), dict[int, str]()
        try:
            attackers = self._budget(len(nodes))
            batch, origin = self.screen(replies, rejected)
        except ValueError as error:
            return self._void(round, nodes, rejected, error)
        assert batch.layout
        if reference is not None:
            flat_reference(batch.layout, reference)  # A fault in it is the server's, and raises.
        dimension = batch.layout.dimension
        is_bucketed = not self._low_rank and (
            isinstance(self.byzantine, int) or self._buckets != "auto"
        )
        try:
            result, self._memory = run_round(
                self.rule,
                replace(batch, ids=nodes, trusted=self._trusted_among(nodes)),
                attackers=attackers,
                buckets=bucket_count(self._buckets, self.rule, attackers, dimension)
                if is_bucketed
                else len(nodes),
                rng=np.random.default_rng([self._entropy, self._round]),
                memory=self._memory if dimension == self._dimension else Memory(),
                sketch=self._sketch,
                reference=reference,
                origin=None if are_changes else origin,
                stated=self.byzantine,
            )
        except ValueError as error:
            return self._void(round, nodes, rejected, error)
        self._round, self._dimension, self.is_vouched_for = self._round + 1, dimension, True
        merged = self._reported(round, nodes, result.weights, result.rejected, result.warnings)
        return merged._replace(model=result.value)

    def screen(
        self, replies: Mapping[ClientId, Reply], rejected: dict[int, str]
    ) -> tuple[Batch, Array | None]:
        """Return the well-formed replies, and the model that they changed if the rule needs it."""
        counts, contents = zip(*replies.values(), strict=True)
        rejected |= {index: why for index, why in enumerate(contents) if isinstance(why, str)}
        claimed = screen_counts(counts, len(counts), rejected)
        trees = screen_each(take_apart, dict(enumerate(contents)), rejected)
        require_some(len(counts) - len(rejected), rejected.values())
        layout, origin = self._layout(list(trees.values()), self.attackers(len(counts))), None
        if self.rule.needs_coordinates:
            with suppress(BadUpdate):
                origin = layout.copy_row(self.model)[0]
        return listed_batch(layout, trees, claimed, rejected), origin

    def once(self, sentences: Iterable[str]) -> list[str]:
        """Return the sentences on subjects that have not come up before."""
        fresh = {warnings.subject(sentence): sentence for sentence in sentences}
        fresh = {subject: said for subject, said in fresh.items() if subject not in self._said}
        self._said |= fresh.keys()
        return list(fresh.values())

    def save(self, path: str | os.PathLike[str]) -> None:
        progress = {"entropy": self._entropy, "round": self._round, "dimension": self._dimension}
        write_archive(Path(path), {"adapter": progress, **describe_memory(self._memory, self.rule)})

    def load(self, path: str | os.PathLike[str]) -> None:
        with read_archive(Path(path)) as content:
            progress = [int(content["adapter"][key]) for key in ("entropy", "round", "dimension")]
            self._memory = described_memory(content, self.rule)
        self._entropy, self._round, self._dimension = progress

    def _budget(self, nodes: int) -> int:
        attackers = self.attackers(nodes)
        check_size(self.rule, nodes, max(attackers, bool(self.byzantine)))
        return attackers

    def _trusted_among(self, nodes: list[ClientId]) -> frozenset[ClientId]:
        return frozenset(node for node in nodes if str(node) in self._trusted)

    def _layout(self, trees: list[Tree], attackers: int) -> Layout:
        """The server's model decides, unless the nodes train some other set of arrays."""
        known = None
        if self.model and (self.is_vouched_for or self._low_rank):
            with suppress(TypeError, ValueError):
                known = Layout.like(self.model, low_rank=self._low_rank)
        if self._low_rank and not known:
            raise ValueError("low_rank=True needs a global model with lora_A and lora_B pairs")
        if known:
            matching = sum(tree.leaves.keys() == known.leaves.keys() for tree in trees)
            if self._low_rank or matching > attackers or 2 * matching >= len(trees):
                return known
        try:
            voted = majority_layout(trees, len(trees), min(attackers, len(trees) - 1))
        except ValueError:
            if known:
                return known
            raise ValueError("no majority of the replies agrees on keys and shapes") from None
        return voted.with_infinities(trees, least=len(trees) // 2 + 1)

    def _void(
        self, round: int | None, nodes: list[ClientId], rejected: dict[int, str], error: Exception
    ) -> Merged:
        reason = f"The global model is kept for this round: {error}."
        self._said.discard(warnings.subject(reason))
        return self._reported(round, nodes, np.zeros(len(nodes)), rejected, [reason])

    def _reported(
        self,
        round: int | None,
        nodes: list[ClientId],
        weights: Array,
        rejected: dict[int, str],
        said: list[str],
    ) -> Merged:
        reasons = {nodes[index]: why for index, why in rejected.items()}
        if self._log:
            try:
                append_round(self._log, round, nodes, weights.tolist(), rejected, said)
            except (OSError, ValueError) as error:  # A full disk must not end the training.
                said = [*said, f"The log cannot be written: {error}."]
        notices = self.once(said) + [f"Rejected {n!r}: {why}." for n, why in reasons.items()]
        return Merged(None, dict(zip(nodes, weights.tolist(), strict=True)), reasons, notices)
