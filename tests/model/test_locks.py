"""Locks hold on a local disk and between the clients of an NFS server."""

import errno
import fcntl
import os
import stat

import pytest

import hogbatch_torch as hb
from hogbatch_torch._corpus.cache import Entry, NewFile, tidy
from hogbatch_torch._files.locks import Lock
from hogbatch_torch._files.writing import atomic
from hogbatch_torch._model.formats.run_folder import claim

local_flock = fcntl.flock


def nfs_flock(handle, operation):
    """A folder's lock is not seen by another client, and see "NFS details" in flock(2)."""
    if stat.S_ISDIR(os.fstat(handle).st_mode):
        return
    can_write = fcntl.fcntl(handle, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY
    if operation & fcntl.LOCK_EX and not can_write:
        raise OSError(errno.EBADF, "Bad file descriptor")
    local_flock(handle, operation)


def no_flock(handle, operation):
    raise OSError(errno.ENOLCK, "No locks available")


def on(*file_systems):
    return pytest.mark.parametrize("flock", file_systems, indirect=True)


@pytest.fixture
def flock(request, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", request.param)


@on(local_flock, nfs_flock, no_flock)
def test_a_second_writer_leaves_the_first_ones_partial_file(flock, tmp_path):
    with atomic(tmp_path / "file") as slow:
        slow.write(b"slow")
        slow.flush()
        with atomic(tmp_path / "file") as quick:
            quick.write(b"quick")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"slow"]


@on(local_flock, nfs_flock)
def test_a_run_folder_has_one_user_and_keeps_no_trace_of_it(flock, tmp_path):
    with claim(tmp_path / "run"):
        for _ in range(2):  # a refusal leaves the lock as it was
            with pytest.raises(hb.HogBatchError, match="Another run"), claim(tmp_path / "run"):
                pass
    assert not list(tmp_path.iterdir())


@on(local_flock, nfs_flock, no_flock)
def test_tidying_spares_a_cache_entry_in_use(flock, tmp_path):
    entry = Entry(hb.Config(data={"cache_dir": tmp_path}).data, "ids-used", "")
    file = NewFile(entry, "0.ids")
    record = file.append(b"ids")
    tidy(tmp_path, 0)
    file.commit([record])
    assert [bytes(stored) for stored in entry.load("0.ids")] == [b"ids"]


@on(local_flock, nfs_flock, no_flock)
def test_tidying_removes_an_entry_long_out_of_use(flock, tmp_path):
    (tmp_path / "ids-old").mkdir()
    (tmp_path / "ids-old/about.txt").write_text("old")
    os.utime(tmp_path / "ids-old/about.txt", (0, 0))
    tidy(tmp_path, 0)
    assert not list(tmp_path.iterdir())


def test_a_lock_file_that_was_removed_meanwhile_is_not_trusted(tmp_path, monkeypatch):
    first = Lock(tmp_path)
    monkeypatch.setattr(fcntl, "flock", lambda *args: first.release() or local_flock(*args))
    with Lock(tmp_path), pytest.raises(BlockingIOError):
        Lock(tmp_path)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_leaves_its_parents_lock(tmp_path):
    with Lock(tmp_path):
        if (child := os.fork()) == 0:
            os._exit(0)
        os.waitpid(child, 0)
        with pytest.raises(BlockingIOError):
            Lock(tmp_path)
