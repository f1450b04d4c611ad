import errno
import fcntl
import os
import stat

import pytest

from peerfit.errors import InputError
from peerfit.storage import locked_folder, write_atomically


def failing(number, only_folders=False):
    def call(descriptor, *_):
        if not only_folders or stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(number, os.strerror(number))

    return call


@pytest.mark.parametrize("fsync", [failing(errno.EINVAL), failing(errno.EACCES, only_folders=True)])
def test_a_file_system_that_refuses_to_sync_or_lock_is_still_used(tmp_path, monkeypatch, fsync):
    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOLCK))
    with locked_folder(tmp_path, "agent", "wait"):
        write_atomically(tmp_path / "file", "new")
    assert (tmp_path / "file").read_text() == "new"


def test_a_write_that_fails_to_reach_the_disk_leaves_the_old_content(tmp_path, monkeypatch):
    write_atomically(tmp_path / "file", "old")
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    with pytest.raises(OSError, match="file"):
        write_atomically(tmp_path / "file", "new")
    assert (tmp_path / "file").read_text() == "old"


def test_a_folder_that_is_in_use_or_cannot_be_made_is_refused_with_the_cure(tmp_path):
    in_use = pytest.raises(InputError, match=f"as process {os.getpid()}. Stop it, or wait")
    with locked_folder(tmp_path, "agent", "wait"), in_use, locked_folder(tmp_path, "agent", "wait"):
        pass
    with (
        pytest.raises(InputError, match="another folder with --state"),
        locked_folder(tmp_path / "lock/x", "agent", ""),
    ):
        pass
