"""One node at a time holds a directory, whatever its release and the file system."""

import contextlib
import errno
import fcntl
import os

import pytest

import now
from now.storage.data_dir import LOCK, STATE
from tests.storage.test_store import opened, recovered


@contextlib.contextmanager
def locked_as_released(directory):
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        yield fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    finally:
        os.close(descriptor)


def test_this_release_and_the_earlier_one_exclude_each_other(tmp_path):
    with locked_as_released(tmp_path), pytest.raises(now.StorageError, match="in use"):
        recovered(tmp_path)
    with opened(tmp_path), pytest.raises(BlockingIOError), locked_as_released(tmp_path):
        pytest.fail("both hold the directory")


def test_deleting_the_lock_file_lets_no_second_node_in(tmp_path):
    with opened(tmp_path):
        (tmp_path / LOCK).unlink()
        with pytest.raises(now.StorageError, match="in use"):
            recovered(tmp_path)


@pytest.mark.parametrize("refuses", [True, False])
def test_the_lock_holds_where_only_files_open_for_writing_have_one(tmp_path, monkeypatch, refuses):
    """Elsewhere NFS refuses, or else locks against this machine alone."""
    flock = fcntl.flock

    def like_nfs(descriptor, operation):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY:
            flock(descriptor, operation)
        elif refuses:
            raise OSError(errno.EBADF, os.strerror(errno.EBADF))

    monkeypatch.setattr(fcntl, "flock", like_nfs)
    with opened(tmp_path):
        (tmp_path / STATE).rename(tmp_path / "moved")  # So that SQLite's lock does not step in.
        with pytest.raises(now.StorageError, match="in use"):
            recovered(tmp_path)


def test_a_file_system_without_locks_is_refused(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.raises(now.StorageError, match=r"cannot lock .*node\.lock.* on a local disk"):
        recovered(tmp_path)
    assert not (tmp_path / STATE).exists()
