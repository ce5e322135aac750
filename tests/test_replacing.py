import errno
import os
import stat
import subprocess
import sys

import numpy as np
import pytest

import fedrobust as fr
from fedrobust.streaming.replacing import replacing

KILLED = """
import os, sys, fedrobust
os.fsync = lambda _: os._exit(9)
fedrobust.Aggregator([0.0], byzantine=0).save(sys.argv[1])
"""


def test_a_save_removes_what_a_killed_one_left_and_nothing_else(tmp_path):
    assert subprocess.call([sys.executable, "-c", KILLED, tmp_path / "old"]) == 9
    assert len(list(tmp_path.iterdir())) == 1
    (tmp_path / ".mine.partial").touch()
    with replacing(tmp_path / "live") as file:
        fr.Aggregator([0.0], byzantine=0).save(tmp_path / "new")
        file.write(b"whole")
    assert {path.name for path in tmp_path.iterdir()} == {".mine.partial", "live", "new"}
    assert (tmp_path / "live").read_bytes() == b"whole"


def test_a_failed_folder_sync_is_a_warning_and_the_file_is_saved(tmp_path, monkeypatch):
    def sync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.warns(UserWarning, match="is saved, but"):
        fr.Aggregator(np.zeros(2), byzantine=3).save(tmp_path / "state")
    assert fr.Aggregator.load(tmp_path / "state").byzantine == 3
