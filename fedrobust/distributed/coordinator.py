"""The actor that keeps a sharded round without its columns, and chooses the weights."""

import secrets
from collections import Counter
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fedrobust.distributed.handle import START_SECONDS
from fedrobust.distributed.ledger import (
    Batch,
    Drop,
    Fold,
    Generation,
    Ledger,
    Redeal,
    Staged,
    StaleEpoch,
    lost_columns,
)
from fedrobust.distributed.round_actor import RoundActor, Status
from fedrobust.distributed.shard import Attempt, Opening
from fedrobust.distributed.shard_group import ClosingShards, ShardGroup
from fedrobust.rounds import warnings
from fedrobust.rounds.compression import code_warnings
from fedrobust.rounds.pinning import Leaves
from fedrobust.rounds.reference import Reference
from fedrobust.rounds.result import RoundResult
from fedrobust.rounds.sharding import ShardedValues
from fedrobust.rounds.shortage import bounded_medians
from fedrobust.rules.round import ClientId
from fedrobust.streaming.archive import CheckpointError
from fedrobust.streaming.buffer import Bucket
from fedrobust.streaming.checkpoint import OnShards
from fedrobust.streaming.open_round import NO_VALUES, OpenRound, Receipt
from fedrobust.streaming.settings import Settings
from fedrobust.streaming.transactions import Undo, atomically
from fedrobust.updates.indices import index_leaves

_MOST_BATCHED = 64  # updates
_BUCKETS_PER_BATCHED = 4  # So the pieces that wait fit in the working space of `memory_limit`.


class Backup(NamedTuple):
    version: int
    current: OpenRound
    last: RoundResult | None


class SentReference(NamedTuple):
    """The server's own update, without pieces if it is not finite."""

    staged: Staged | None


def column_ranges(dimension: int, shards: int) -> list[slice]:
    edges = [dimension * shard // shards for shard in range(shards + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


class Coordinator(RoundActor):
    """It saves no updates. Without a folder, shards on two nodes keep a copy of the rest."""

    def __init__(self, folder: Path | None) -> None:
        super().__init__(folder)
        self._ledger = Ledger(Generation(serial=0, round=-1, nonce=0))
        self._reference: bytes | None = None  # its token
        self._backups = 0
        self._torn_round: int | None = None

    def start(self, current: OpenRound, shards: ShardGroup) -> Settings:  # type: ignore[override]
        self._shards = replace(shards, patience=max(shards.patience or 0, START_SECONDS))
        settings = super().start(current)
        self._open_shards()
        self._shards = shards
        return settings

    def resume(self, settings: Settings, shards: ShardGroup) -> None:  # type: ignore[override]
        self._shards = shards
        super().resume(settings)

    def status(self) -> Status:
        status = super().status()
        return status._replace(is_complete=status.is_complete or status.round == self._torn_round)

    def configure(self, options: dict[str, Any]) -> None:
        changed = self._current.reconfigured(options)

        def change(undo: Undo) -> None:
            redeal = Redeal(changed.buffer.dealing, changed.settings.sizing.spilling)
            self._ledger.append(redeal, undo)
            self._advance(changed, self._last)

        atomically(change)

    def submit(
        self, client: ClientId, update: Bucket | str, staged: Staged | None, round: Any
    ) -> tuple[Receipt | None, Batch | None]:
        """Decide on an update, or on the reason to reject it. Its sender passes any batch on."""
        receipt = atomically(partial(self._decide, client, update, staged, round))
        if receipt is None:
            return None, None
        size = self._current.buffer.dealing.buckets // _BUCKETS_PER_BATCHED
        return receipt, self._ledger.due(min(max(size, 1), _MOST_BATCHED))

    def set_reference(self, round: int, reference: SentReference) -> None:
        self._check_open(round)
        replaced = self._reference
        self._current.reference, self._reference = self._accepted(reference)
        if replaced is not None:
            self.abandon(replaced)

    def abandon(self, token: bytes) -> None:
        """Free the pieces of a call that has failed, unless they have come to count."""
        if self._opened is not None and token != self._reference:
            self._ledger.append(Drop(token), Undo())
            self._shards.send("follow", self._ledger.outstanding())

    def discard(self, round: int) -> None:
        if round == self._current.round:
            self._shards.call("wind_down")
        super().discard(round)

    def _decide(
        self, client: ClientId, update: Bucket | str, staged: Staged | None, round: Any, undo: Undo
    ) -> Receipt | None:
        current = self._current
        receipt = current.refuse(client, round, undo)
        if receipt is None:
            if current.is_full:
                return None
            if staged is not None:
                self._check_staged(staged)
            receipt = current.admit(client, update, round, undo)
        if staged is not None and staged.generation == self._ledger.generation:
            self._ledger.confirm(staged.received)
            if receipt:
                self._ledger.append(Fold(staged.token, client, current.buffer.counts[client]), undo)
            else:
                self._ledger.append(Drop(staged.token), undo)
        return receipt

    def _check_staged(self, staged: Staged) -> None:
        generation = self._ledger.generation
        if staged.generation != generation or generation.round != self._current.round:
            self._open_shards()
        if staged.generation != self._ledger.generation:
            raise StaleEpoch

    def _accepted(self, reference: SentReference) -> tuple[Reference, bytes | None]:
        if reference.staged is None:
            return Reference(None, is_given=True), None
        self._check_staged(reference.staged)
        return Reference(NO_VALUES, is_given=True), reference.staged.token

    def _closed(self, sent: SentReference | None) -> tuple[RoundResult, OpenRound]:
        current = self._current
        layout = current.settings.layout
        self._open_shards()
        reference, token = self._accepted(sent) if sent else (current.reference, self._reference)
        plan = current.plan(reference)
        rng = current.solver_rng()
        discrete = current.buffer.sampled_discrete()
        faults = reference.faults() + warnings.about_indices(index_leaves(layout, discrete, None))

        attempt = Attempt(current.round, secrets.randbits(63))
        # The caller may give up, but a round that takes longer than that must still get closed.
        patient = replace(self._shards, patience=None)
        patient.call("begin_closing", attempt, self._ledger.outstanding(), token)
        shards = ClosingShards(patient, attempt)
        faults += code_warnings(layout, discrete, current.buffer.sampled_coded(), shards.sample)
        leaves = Leaves.of(layout, plan.policy)
        values = ShardedValues(shards, leaves, np.diff(layout.edges), faults)
        points = values.points(plan, values.split(plan, rng))
        result, following = current.closed_on(plan, points, values, rng)

        patient.call("keep_result", attempt)
        value = OnShards(attempt.name, bounded_medians(discrete, plan.attackers))
        return replace(result, value=value), following

    def _advance(self, following: OpenRound, last: RoundResult | None) -> None:
        has_ended = following.round != self._current.round
        super()._advance(following, last)
        if has_ended:
            self._reference = None
            with suppress(OSError, MemoryError):  # The change stands, and a later call tries again.
                self._open_shards()

    def _open_shards(self) -> None:
        """Have every shard in the open round, or raise if one has lost a part of it."""
        current = self._current
        reports = self._shards.call("report")
        generation = self._ledger.generation
        if generation.round == current.round and all(
            report.generation == generation for report in reports
        ):
            return
        if current.buffer.counts or self._reference is not None:
            self._torn_round = current.round
            raise lost_columns(current.round)

        if not (self._store or all(report.generation for report in reports)):
            self._save(current, self._last)  # A shard that had a copy may have restarted.

        serial = max(
            [
                generation.serial,
                *(report.generation.serial for report in reports if report.generation),
            ]
        )
        self._ledger = Ledger(Generation(serial + 1, current.round, secrets.randbits(63)))
        actors = self._shards.actors
        nodes = [report.node for report in reports]
        neighbours = Counter(nodes)
        ranges = column_ranges(current.settings.layout.dimension, len(actors))
        calls = [
            actor.open.remote(self._opening(columns, neighbours[node]))
            for actor, columns, node in zip(actors, ranges, nodes, strict=True)
        ]
        self._shards.awaited(calls)

    def _opening(self, columns: slice, neighbours: int) -> Opening:
        settings = self._current.settings
        buffer = self._current.buffer
        starts = np.array(settings.layout.edges)
        edges = starts.clip(columns.start, columns.stop)
        return Opening(
            generation=self._ledger.generation,
            edges=(edges - columns.start).tolist(),
            ranges=np.c_[edges[:-1], edges[1:]] - starts[:-1, None],
            dtype=settings.layout.dtype,
            dealing=buffer.dealing,
            secret=buffer.secret,
            spilling=settings.sizing.spilling,
            neighbours=neighbours,
            last=None if self._last is None else self._last.value.name,
        )

    def _save(self, current: OpenRound, last: RoundResult | None) -> None:
        if self._store:
            self._store.save(current.emptied(), last)
            return
        nodes = [report.node for report in self._shards.call("report")]
        elsewhere = (place for place, node in enumerate(nodes) if node != nodes[0])
        holders = [self._shards.actors[place] for place in {0, next(elsewhere, len(nodes) - 1)}]
        self._backups += 1
        backup = Backup(self._backups, current.emptied(), last)
        replace(self._shards, actors=holders).call("keep_backup", backup)

    def _recovered(self, settings: Settings) -> tuple[OpenRound, RoundResult | None]:
        if self._store:
            return super()._recovered(settings)
        backups = [backup for backup in self._shards.call("backup") if backup is not None]
        if not backups:
            raise RuntimeError(
                "the coordinator died with every shard that had a copy of its history; make a new "
                "aggregator, with a folder= to restart from"
            )
        self._backups, current, last = deepcopy(max(backups, key=lambda backup: backup.version))
        return current, last

    def _adopt(self, current: OpenRound, last: RoundResult | None) -> None:
        if current.reasons or current.reference.is_given:
            raise CheckpointError(
                "the folder holds updates of an open round, which shards cannot take over; "
                "resume it with RemoteAggregator, and close or discard that round first"
            )
        is_ours = last is not None and isinstance(last.value, OnShards)
        sharded = replace(current, settings=current.settings.sharded())
        super()._adopt(sharded, last if is_ours else None)
