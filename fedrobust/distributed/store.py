"""A folder that an aggregator restarts from: a checkpoint, and a journal of the updates since."""

from contextlib import suppress
from functools import partial
from pathlib import Path

from filelock import FileLock, Timeout

from fedrobust.rounds.policy import NO_BUCKETS
from fedrobust.rounds.result import RoundResult
from fedrobust.rules.description import describe_rule
from fedrobust.rules.round import ClientId
from fedrobust.streaming.archive import CheckpointError, read_archive, write_archive
from fedrobust.streaming.buffer import Bucket
from fedrobust.streaming.checkpoint import as_bucket, load_checkpoint, save_checkpoint
from fedrobust.streaming.open_round import OpenRound
from fedrobust.streaming.settings import Settings
from fedrobust.streaming.stored_settings import describe_settings
from fedrobust.streaming.transactions import Undo

_LOCK_SECONDS = 5  # A killed predecessor may still be on its way out.


class Store:
    def __init__(self, folder: Path) -> None:
        self.checkpoint = folder / "checkpoint"
        self.journalled = 0
        self._journal = folder / "journal"
        self._lock = FileLock(folder / "lock", thread_local=False)

    def open(self, fresh: OpenRound) -> tuple[OpenRound, RoundResult | None]:
        """Return what the folder holds, or start it with `fresh`."""
        self._acquire()
        if not self.checkpoint.exists():
            self.save(fresh, None)
            return fresh, None
        stored, last = self.resume(fresh.settings)
        changed = _differences(stored.settings, fresh.settings)
        if changed:
            raise CheckpointError(
                f"{self.checkpoint} was saved with another {', '.join(changed)}; pass the same "
                f"settings to resume it, and then call configure, or use a new folder"
            )
        return stored, last

    def resume(self, settings: Settings) -> tuple[OpenRound, RoundResult | None]:
        """Return what the folder holds. The `settings` supply what no file can: code and paths."""
        self._acquire()
        rule = settings.policy.rule
        own_rule = rule if describe_rule(rule) is None else None
        stored, last = load_checkpoint(self.checkpoint, own_rule, settings.limits.folder)
        for entry in sorted(self._journal.glob("*.update")):
            self.journalled = int(entry.stem) + 1
            with read_archive(entry) as (opened, client, update, round):
                # The checkpoint may have it already.
                if opened == stored.round and client not in stored.sent:
                    stored.admit(client, as_bucket(update, stored.settings.layout), round, Undo())
        return stored, last

    def record(
        self, current: OpenRound, client: ClientId, update: Bucket, round: int, undo: Undo
    ) -> None:
        entry = self._journal / f"{self.journalled:012}.update"
        undo.note(partial(entry.unlink, missing_ok=True))
        content = [current.round, client, update.stored, round]
        write_archive(entry, content, tidy=False)  # `save` does.
        undo.assign(self, "journalled", self.journalled + 1)

    def save(self, current: OpenRound, last: RoundResult | None) -> None:
        save_checkpoint(current, self.checkpoint, last)
        for spent in list(self._journal.iterdir()):
            with suppress(OSError):  # The checkpoint stands, and leftovers replay as duplicates.
                spent.unlink()
        self.journalled = 0

    def _acquire(self) -> None:
        self._journal.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire(timeout=_LOCK_SECONDS)
        except Timeout:
            raise RuntimeError(f"another aggregator is using {self.checkpoint.parent}") from None


def _differences(stored: Settings, fresh: Settings) -> list[str]:
    """Name the settings that differ, each with its stored value."""
    old = describe_settings(stored)
    new = describe_settings(fresh)
    ignored = {"layout", "spilling", "asked"}
    if _may_keep_buckets(stored, fresh):
        ignored.add("buckets")
    changed = [f"{name} ({old[name]!r})" for name in new.keys() - ignored if old[name] != new[name]]
    # Only the leaves must match: older releases described containers and masks in less detail.
    has_same_leaves = list(stored.layout.leaves.items()) == list(fresh.layout.leaves.items())
    if not (has_same_leaves and stored.layout.pairs == fresh.layout.pairs):
        changed.append("layout")
    return sorted(changed)


def _may_keep_buckets(stored: Settings, fresh: Settings) -> bool:
    """A folder keeps the buckets that it began with, where a later release would choose others."""
    if fresh.policy.buckets != "auto":
        return False
    spilling = fresh.sizing.spilling
    spills_now = spilling is not None and spilling.is_required and not stored.sizing.spilling
    has_room_for_more = spills_now and fresh.sizing.buckets > stored.sizing.buckets
    # The number follows the row's length, and version 2's rows lack small integers.
    has_shorter_rows = stored.layout.dimension != fresh.layout.dimension
    # Before version 5, a solver behind a step had no buckets.
    had_none = stored.sizing.buckets == NO_BUCKETS and fresh.limits.memory is None
    return has_room_for_more or has_shorter_rows or had_none
