"""What every adapter does with a round's replies, in terms that are free of its host."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fedrobust.checks import QuorumError
from fedrobust.integrations._keys import counters_in, prefix_cause, with_counters
from fedrobust.integrations._reporting import Reporter
from fedrobust.rounds import warnings
from fedrobust.rounds.aggregate import aggregate
from fedrobust.rounds.batch import run_batch
from fedrobust.rounds.pinning import Leaves
from fedrobust.rounds.policy import Policy
from fedrobust.rounds.run import Memory
from fedrobust.rounds.verdicts import Verdict
from fedrobust.rules.rule import ClientId
from fedrobust.rules.spectral import Mean, Spectral
from fedrobust.streaming.aggregator import entropy_from
from fedrobust.streaming.archive import read_archive, write_archive
from fedrobust.streaming.state import describe_memory, described_memory
from fedrobust.updates import Batch, Layout, require_some
from fedrobust.updates.batch import listed_batch, majority_layout, screen_counts, screen_each
from fedrobust.updates.tree import Path as LeafPath
from fedrobust.updates.tree import Tree, take_apart


class Reply(NamedTuple):
    """The count that a node claims, with its arrays or metrics, or the reason to reject it."""

    examples: Any
    content: Any


def pooled(replies: list[Reply]) -> Reply:
    """Return a node's replies as one, since a strategy that buffers them must not add votes."""
    if len(replies) == 1:
        return replies[0]
    usable = [reply for reply in replies if not isinstance(reply.content, str)]
    if len(usable) < 2:
        return (usable or replies)[0]
    counts, contents = zip(*usable, strict=True)
    try:
        mean = aggregate(contents, byzantine=0, counts=counts)
    except (TypeError, ValueError) as error:
        return Reply(None, f"its {len(usable)} replies cannot be averaged: {error}")
    return Reply(sum(counts[place] for place in np.flatnonzero(mean.weights)), mean.value)


class Merged(NamedTuple):
    """A round's outcome. Without a `model`, the global one stays. `notices` are for the log."""

    model: Any
    verdicts: dict[ClientId, Verdict]
    notices: list[str]
    refused: Mapping[ClientId, str]

    @property
    def rejected(self) -> dict[ClientId, str]:
        return {node: own.reason for node, own in self.verdicts.items() if own.reason is not None}

    def diagnostics(self, *, reasons: bool) -> dict[str, Any]:
        found: dict[str, Any] = {"fedrobust/rejected": len(self.rejected)}
        for node, reason in self.rejected.items():
            found[f"fedrobust/rejected/{node}"] = reason if reasons else 1
        for node, verdict in self.verdicts.items():
            found[f"fedrobust/weight/{node}"] = verdict.weight
        for node, reason in self.refused.items():
            found[f"fedrobust/absent/{node}"] = reason if reasons else 1
        return found


class Defence:
    """Aggregates replies where they lie, and remembers each node's past rounds.

    Attributes:
        model: What the nodes were last sent, if that is known and can be read.
        is_vouched_for: False while that model is one that a node supplied.
        sampled: How many nodes it was sent to.
    """

    def __init__(
        self,
        policy: Policy,
        *,
        seed: int | None,
        log: str | os.PathLike[str] | None,
        has_reference: bool,
    ) -> None:
        policy.check_reference(is_given=has_reference)
        self.policy = policy
        self.reporter = Reporter(log)
        self.model: Any = None
        self.is_vouched_for = True
        self.sampled = 0
        self._entropy = entropy_from(seed)
        self._memory = Memory()
        self._round = 0
        self._dimension = 0
        self._counters: set[LeafPath] = set()
        self._last_layout: Layout | None = None

    def adopt(self, policy: Policy) -> None:
        """Change the options, unless `frozen` names a leaf that the model lacks."""
        if self._last_layout:
            Leaves.of(self._last_layout, policy)
        self.policy = policy

    @property
    def is_idle(self) -> bool:
        """Whether the options ask for nothing but the host's own average."""
        policy = self.policy
        is_mean = isinstance(policy.rule, Mean | Spectral)
        return (
            is_mean and not (policy.byzantine or policy.low_rank) and policy.frozen in ("auto", ())
        )

    @contextmanager
    def without_model(self) -> Iterator[None]:
        """Meanwhile, take the replies for anything but new versions of the global model."""
        model = self.model
        self.model = None
        try:
            yield
        finally:
            self.model = model

    def attackers(self, nodes: int) -> int:
        """Return the budget as a count, however few `nodes` have answered."""
        return self.policy.stated_attackers(max(nodes, self.sampled, 1))

    def merge(
        self,
        round: int | None,
        replies: Mapping[ClientId, Reply],
        reference: Any = None,
        *,
        are_changes: bool = False,
        refused: Mapping[ClientId, str] | None = None,
    ) -> Merged:
        """Aggregate whole models, or changes to one.

        Nothing that the nodes send makes this raise. The operator's own mistakes do.

        Args:
            refused: Why some replies are no part of the round, as duplicates and late ones.
        """
        nodes = list(replies)
        rejected: dict[int, str] = {}
        try:
            if not nodes:
                raise QuorumError("no node has answered")
            attackers = self._budget(len(nodes))
            batch = self.screen(replies, rejected)
            dimension = batch.layout.dimension
            result, memory = run_batch(
                self._policy_for(nodes),
                batch,
                clients=nodes,
                attackers=attackers,
                memory=self._memory if dimension == self._dimension else Memory(),
                rng=np.random.default_rng([self._entropy, self._round]),
                reference=reference,
                origin=None if are_changes else self.model,
            )
        except QuorumError as shortage:
            verdicts = {node: Verdict(0.0, 0.0, rejected.get(i)) for i, node in enumerate(nodes)}
            return self.void(round, verdicts, shortage, refused)
        self._memory = memory
        self._round += 1
        self._dimension = dimension
        self._last_layout = batch.layout
        self.is_vouched_for = True
        verdicts = dict(zip(nodes, result.verdicts.values(), strict=True))
        said = result.warnings
        notices = self.reporter.report(round, verdicts, result.byzantine, said, refused or {})
        return Merged(result.value, verdicts, notices, refused or {})

    def void(
        self,
        round: int | None,
        verdicts: dict[ClientId, Verdict],
        cause: object,
        refused: Mapping[ClientId, str] | None = None,
    ) -> Merged:
        """Report a round that gives no aggregate."""
        said = [warnings.round_void(cause)]
        notices = self.reporter.report(round, verdicts, None, said, refused or {})
        return Merged(None, verdicts, notices, refused or {})

    def screen(self, replies: Mapping[ClientId, Reply], rejected: dict[int, str]) -> Batch:
        """Return the well-formed replies.

        Raises:
            QuorumError: If none is well formed. `rejected` then says why.
        """
        if not replies:
            raise QuorumError("no node has answered")
        counts = [reply.examples for reply in replies.values()]
        contents = dict(enumerate(reply.content for reply in replies.values()))
        rejected |= {index: why for index, why in contents.items() if isinstance(why, str)}
        claimed = screen_counts(counts, len(counts), rejected)
        trees = screen_each(take_apart, contents, rejected)
        known = self._known_layout()
        if known:
            self._counters |= counters_in(known)
            for index, tree in list(trees.items()):
                is_alike = tree.leaves.keys() == known.leaves.keys()
                cause = None if is_alike else prefix_cause(tree.leaves, known.leaves)
                if cause:
                    rejected.setdefault(index, cause)
                    del trees[index]
        require_some(len(counts) - len(rejected), rejected.values())
        layout = self._layout(known, list(trees.values()), self.attackers(len(counts)))
        layout = with_counters(layout, list(trees.values()), self._counters)
        return listed_batch(layout, trees, claimed, rejected)

    def save(self, path: str | os.PathLike[str]) -> None:
        progress = {"entropy": self._entropy, "round": self._round, "dimension": self._dimension}
        memory = describe_memory(self._memory, self.policy)
        write_archive(Path(path), {"adapter": progress, **memory})

    def load(self, path: str | os.PathLike[str]) -> None:
        with read_archive(Path(path)) as content:
            progress = [int(content["adapter"][key]) for key in ("entropy", "round", "dimension")]
            self._memory = described_memory(content, self.policy)
        self._entropy, self._round, self._dimension = progress

    def _budget(self, nodes: int) -> int:
        attackers = self.policy.attackers(nodes, self.sampled)
        if self.policy.byzantine and not attackers:  # A fraction must never come to a plain mean.
            replace(self.policy, byzantine=1, buckets="auto").attackers(nodes)
        return attackers

    def _policy_for(self, nodes: list[ClientId]) -> Policy:
        """A host's ids are numbers in one API and text in another, so they match by spelling."""
        spelt = {str(node): node for node in nodes}
        trusted = frozenset(spelt.get(str(client), client) for client in self.policy.trusted)
        return replace(self.policy, trusted=trusted)

    def _known_layout(self) -> Layout | None:
        low_rank = self.policy.low_rank
        known = None
        if self.model and (self.is_vouched_for or low_rank):
            with suppress(TypeError, ValueError):
                known = Layout.like(self.model, low_rank=low_rank)
        if low_rank and not known:
            raise ValueError("low_rank=True needs a global model with lora_A and lora_B pairs")
        return known

    def _layout(self, known: Layout | None, trees: list[Tree], attackers: int) -> Layout:
        """The server's model decides, unless the nodes train some other set of arrays."""
        if known:
            matching = sum(tree.leaves.keys() == known.leaves.keys() for tree in trees)
            if self.policy.low_rank or matching > attackers or 2 * matching >= len(trees):
                return known
        try:
            voted = majority_layout(trees, len(trees), min(attackers, len(trees) - 1))
        except ValueError:
            if known:
                return known
            raise QuorumError("no majority of the replies agrees on keys and shapes") from None
        return voted.with_infinities(trees, least=len(trees) // 2 + 1)
