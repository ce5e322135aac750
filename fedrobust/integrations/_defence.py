"""What every adapter does with a round's replies, in terms that are free of its host."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fedrobust.checks import CodedWarning, QuorumError
from fedrobust.integrations._judgement import Judgement, Record
from fedrobust.integrations._keys import counters_in, prefix_cause, with_counters
from fedrobust.integrations._reporting import OnRound, Reporter
from fedrobust.rounds import warnings
from fedrobust.rounds.aggregate import aggregate
from fedrobust.rounds.batch import run_batch
from fedrobust.rounds.buckets import cap_counts
from fedrobust.rounds.cohort import among
from fedrobust.rounds.pinning import Leaves
from fedrobust.rounds.policy import Policy, checked_id
from fedrobust.rounds.verdicts import Verdict
from fedrobust.rules.round import ClientId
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
            found[f"fedrobust/kept/{node}"] = verdict.kept
        for node, reason in self.refused.items():
            found[f"fedrobust/absent/{node}"] = reason if reasons else 1
        return found


class Defence:
    """Aggregates replies where they lie, and remembers each node's past rounds.

    Attributes:
        model: What the nodes were last sent, if that is known and can be read.
        is_vouched_for: False while that model is one that a node supplied.
        sampled: How many nodes it was sent to.
        ids_by_name: The host's id for each node that goes by a name.
    """

    def __init__(
        self,
        policy: Policy,
        *,
        seed: int | None,
        log: str | os.PathLike[str] | None,
        has_reference: bool,
        on_round: OnRound | None = None,
    ) -> None:
        policy.check_reference(is_given=has_reference)
        self.policy = policy
        self.reporter = Reporter(log, on_round)
        self.model: Any = None
        self.is_vouched_for = True
        self.sampled = 0
        self.ids_by_name: Mapping[ClientId, ClientId] = {}
        self._entropy = entropy_from(seed)
        self._records = Record(), Record()
        self._round = 0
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
        is_asked = policy.byzantine or policy.low_rank or policy.frozen not in ("auto", ())
        return policy.is_weighted_mean and not is_asked

    @property
    def is_acting(self) -> bool:
        """Whether there are attackers to allow for, and not only to watch."""
        return bool(self.policy.byzantine) and not self.policy.observe

    def excludes(self, node: ClientId) -> bool:
        spellings = {str(node), str(self.ids_by_name.get(node, node))}
        return not spellings.isdisjoint(map(str, self.policy.excluded))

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
        if self.policy.observe:  # Metrics and claims pass as they would without us.
            return 0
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
        """Judge the replies, and accept the outcome."""
        return self.accept(round, self.judge(replies, reference, are_changes=are_changes), refused)

    def judge(
        self,
        replies: Mapping[ClientId, Reply],
        reference: Any = None,
        *,
        are_changes: bool = False,
        after: Judgement | None = None,
        shut_out: Mapping[ClientId, float] | None = None,
    ) -> Judgement:
        """Aggregate whole models, or changes to one. Nothing is remembered or reported yet.

        Nothing that the nodes send makes this raise. The operator's own mistakes do.

        Args:
            after: The judgement of the replies that these were made from.
            shut_out: The counts of the further nodes which that judgement has found far out. As a
                pruned update does, each gets no weight and takes one off the budget.
        """
        excluded = [node for node in replies if self.excludes(node)]
        replies = {node: own for node, own in replies.items() if node not in excluded}
        asked = self.sampled - len(excluded)
        judgement = self._judged(replies, asked, reference, are_changes, after, shut_out or {})
        return replace(judgement, excluded=excluded)

    def _judged(
        self,
        replies: Mapping[ClientId, Reply],
        asked: int,
        reference: Any,
        are_changes: bool,
        after: Judgement | None,
        shut_out: Mapping[ClientId, float],
    ) -> Judgement:
        nodes = list(replies)
        weightless = dict.fromkeys(shut_out, Verdict(0.0, 0.0))
        policy = self._policy_for(nodes)
        record = self._records[0 if after is None else 1]
        rejected: dict[int, str] = {}
        try:
            if not nodes:
                raise QuorumError("no node has answered")
            attackers = self._budget(len(nodes) + len(shut_out), asked)
            batch = self.screen(replies, rejected)
            if shut_out:  # The counts are capped for the whole budget.
                counts = np.r_[batch.counts, list(shut_out.values())]
                is_trusted = np.zeros(len(counts), bool)
                is_trusted[: len(batch.counts)] = among(policy.trusted, nodes, batch.accepted)
                capped = cap_counts(counts, attackers, is_trusted)
                batch = replace(batch, counts=capped[: len(batch.counts)])
            result, memory = run_batch(
                policy,
                batch,
                clients=nodes,
                attackers=max(attackers - len(shut_out), 0),
                memory=record.memory_for(batch.layout.dimension),
                rng=np.random.default_rng([self._entropy, self._round]),
                reference=reference,
                model=self.model,
                are_changes=are_changes,
                number=self._round,
            )
        except QuorumError as shortage:
            verdicts = {node: Verdict(0.0, 0.0, rejected.get(i)) for i, node in enumerate(nodes)}
            warning = self._void_warning(shortage)
            return Judgement(verdicts | weightless, [warning], shortage=str(shortage))
        verdicts = dict(zip(nodes, result.verdicts.values(), strict=True)) | weightless
        record = Record(memory, batch.layout.dimension)
        if after is None:
            records = record, self._records[1]
            return Judgement(verdicts, result.warnings, result, batch.layout, records)
        # If the host's code has not decoded the replies, the new result says so again.
        earlier = [
            own for own in after.warnings if warnings.code_of(own) not in warnings.ABOUT_COMPRESSION
        ]
        said = {warnings.subject(own): own for own in [*result.warnings, *earlier]}
        if after.result is not None:  # What it found has since been drawn in.
            suspects = list(dict.fromkeys([*after.result.suspects, *result.suspects]))
            needed = max(after.result._needed, result._needed)
            result = replace(result, suspects=suspects, _needed=needed)
        records = after.records[0], record
        return Judgement(verdicts, list(said.values()), result, batch.layout, records)

    def accept(
        self, round: int | None, judged: Judgement, refused: Mapping[ClientId, str] | None = None
    ) -> Merged:
        """Remember a round, and report it.

        Args:
            refused: Why some replies are no part of the round, as duplicates and late ones.
        """
        refused = {**(refused or {}), **dict.fromkeys(judged.excluded, warnings.EXCLUDED)}
        published = judged.published(self._round if round is None else round, refused)
        result = judged.result
        if result is not None:
            self._records = judged.records
            self._round += 1
            self._last_layout = judged.layout
            self.is_vouched_for = True
        budget = None if result is None else result.byzantine
        entry = published._entry()._replace(round=round, byzantine=budget, refused=refused)
        notices = self.reporter.report(entry, published)
        return Merged(None if result is None else result.value, judged.verdicts, notices, refused)

    def void(
        self,
        round: int | None,
        verdicts: dict[ClientId, Verdict],
        cause: object,
        refused: Mapping[ClientId, str] | None = None,
    ) -> Merged:
        """Report a round that gives no aggregate."""
        return self.accept(round, Judgement(verdicts, [self._void_warning(cause)]), refused)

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
        attackers = self.policy.stated_attackers(max(len(counts), self.sampled))
        layout = self._layout(known, list(trees.values()), attackers)
        layout = with_counters(layout, list(trees.values()), self._counters)
        return listed_batch(layout, trees, claimed, rejected)

    def save(self, path: str | os.PathLike[str]) -> None:
        record, _ = self._records
        progress = {"entropy": self._entropy, "round": self._round, "dimension": record.dimension}
        memory = describe_memory(record.memory, self.policy)
        excluded = sorted(self.policy.excluded, key=repr)
        write_archive(Path(path), {"adapter": progress, "excluded": excluded, **memory})

    def load(self, path: str | os.PathLike[str]) -> None:
        with read_archive(Path(path)) as content:
            progress = [int(content["adapter"][key]) for key in ("entropy", "round", "dimension")]
            memory = described_memory(content, self.policy)
            excluded = [checked_id(node) for node in content.get("excluded", ())]  # since version 6
        self.policy = self.policy.changed(excluded=self.policy.excluded.union(excluded))
        self._entropy, self._round, dimension = progress
        record = Record(memory, dimension)
        self._records = record, record

    def _void_warning(self, cause: object) -> CodedWarning:
        return warnings.round_void(cause, is_observed=self.policy.observe)

    def _budget(self, nodes: int, asked: int) -> int:
        attackers = self.policy.attackers(nodes, asked)
        if self.policy.byzantine and not attackers:  # A fraction must never come to a plain mean.
            replace(self.policy, byzantine=1, buckets="auto").attackers(nodes)
        return attackers

    def trusts(self, node: ClientId) -> bool:
        return node in self._policy_for([node]).trusted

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
