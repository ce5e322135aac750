"""Replacing a file whole or not at all, however the process ends."""

import errno
import os
import re
import secrets
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_IS_PARTIAL = re.compile(r"\.[0-9a-f]{16}\.partial").fullmatch


@contextmanager
def replacing(path: Path, permissions: int = 0o666, *, tidy: bool = True) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once it is whole and on disk.

    With `tidy`, first remove the partial files that killed writers left in the folder.
    """
    partial = None
    try:
        if tidy:
            _remove_abandoned(path.parent)
        partial, file = _create(path.parent, permissions)
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # It cannot move an open file. Elsewhere, keep the lock.
                file.close()
            partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        if partial:
            with suppress(OSError):
                partial.unlink()
    _sync_folder(path)


def _create(folder: Path, permissions: int) -> tuple[Path, BinaryIO]:
    while True:
        partial = folder / f".{secrets.token_hex(8)}.partial"
        file = open(partial, "xb", opener=lambda name, flags: os.open(name, flags, permissions))  # noqa: SIM115
        with suppress(OSError):  # Where nothing can be locked, nothing is removed either.
            _lock(file, waits=True)
        if partial.exists():  # Another writer may have removed it before it was locked.
            return partial, file
        file.close()


def _remove_abandoned(folder: Path) -> None:
    """A live writer holds a lock on its file, or on Windows has it open."""
    with suppress(OSError):
        for name in filter(_IS_PARTIAL, os.listdir(folder)):  # noqa: PTH208  (it is far quicker)
            with suppress(OSError), (folder / name).open("r+b") as file:
                _lock(file, waits=False)
                if sys.platform == "win32":
                    file.close()
                (folder / name).unlink()


def _lock(file: BinaryIO, *, waits: bool) -> None:
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))


def _sync_folder(path: Path) -> None:
    """The new name survives a power cut only after this. The file is in place, so never raise."""
    if sys.platform == "win32":
        return
    try:
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some file systems have no such step.
            message = f"{path} is saved, but may not survive a power cut ({error.strerror})"
            warnings.warn(message, stacklevel=2)
