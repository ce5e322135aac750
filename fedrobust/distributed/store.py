"""A folder that an aggregator restarts from: a checkpoint, and a journal of the updates since."""

from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from fedrobust.rules.rule import ClientId
from fedrobust.streaming.archive import CheckpointError, read_archive, write_archive
from fedrobust.streaming.buffer import Bucket
from fedrobust.streaming.checkpoint import (
    as_bucket,
    describe_settings,
    load_checkpoint,
    save_checkpoint,
)
from fedrobust.streaming.open_round import OpenRound, RoundResult

_LOCK_SECONDS = 5  # A killed predecessor may still be on its way out.


class Store:
    def __init__(self, folder: Path) -> None:
        self.checkpoint = folder / "checkpoint"
        self.journalled = 0
        self._journal = folder / "journal"
        self._lock = FileLock(folder / "lock", thread_local=False)

    def open(self, fresh: OpenRound) -> tuple[OpenRound, RoundResult | None]:
        """Return what the folder holds, or start it with `fresh`."""
        self._journal.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire(timeout=_LOCK_SECONDS)
        except Timeout:
            raise RuntimeError(f"another aggregator is using {self.checkpoint.parent}") from None
        if not self.checkpoint.exists():
            self.save(fresh, None)
            return fresh, None
        rule, spilling = None if _is_named(fresh) else fresh.settings.rule, fresh.settings.spilling
        stored, last = load_checkpoint(self.checkpoint, rule, spilling.folder if spilling else None)
        if changed := _differences(stored, fresh):
            raise CheckpointError(
                f"{self.checkpoint} was saved with another {', '.join(changed)}; pass the same "
                f"settings to resume it, or use a new folder"
            )
        for entry in sorted(self._journal.glob("*.update")):
            self.journalled = int(entry.stem) + 1
            with read_archive(entry) as (opened, client, update, round):
                if opened == stored.round:  # What the checkpoint has already is a duplicate.
                    stored.admit(client, as_bucket(update, stored.settings.layout), round)
        return stored, last

    def record(self, current: OpenRound, client: ClientId, update: Bucket, round: int) -> None:
        entry = self._journal / f"{self.journalled:012}.update"
        write_archive(entry, [current.round, client, update, round], tidy=False)  # `save` does.
        self.journalled += 1

    def save(self, current: OpenRound, last: RoundResult | None) -> None:
        save_checkpoint(current, self.checkpoint, last)
        for spent in list(self._journal.iterdir()):
            with suppress(OSError):  # The checkpoint stands, and leftovers replay as duplicates.
                spent.unlink()
        self.journalled = 0


def _is_named(current: OpenRound) -> bool:
    return describe_settings(current.settings)["rule"] is not None


def _differences(stored: OpenRound, fresh: OpenRound) -> list[str]:
    # Only the leaves must match: older releases described containers and masks in less detail.
    old, new = (
        describe_settings(each) | {"layout": ([*each.layout.leaves.items()], each.layout.pairs)}
        for each in (stored.settings, fresh.settings)
    )
    # A folder keeps the buckets that it began with, even where spilling would now allow more.
    spilling = fresh.settings.spilling
    is_resized = spilling and spilling.is_required and not stored.settings.spilling
    is_resized = is_resized and new["buckets"] > old["buckets"]
    # The automatic number also follows the row's length, and version 2's lack small integers.
    is_older = stored.settings.layout.dimension != fresh.settings.layout.dimension
    free = ("spilling", "buckets") if is_resized or is_older else ("spilling",)
    return [name for name in new if old[name] != new[name] and name not in free]
