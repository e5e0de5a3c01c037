"""Locks on files and folders. The system lets go of them when their process ends."""

import fcntl
import os
import weakref
from pathlib import Path
from typing import Self


class Lock:
    """Held until it is released or collected. A forked child does not inherit it."""

    def __init__(self, path: Path, shared: bool = False) -> None:
        """Raises BlockingIOError if another holds it."""
        handle = os.open(path, os.O_RDONLY)
        self.release = weakref.finalize(self, os.close, handle)
        _HELD.add(self)
        try:
            fcntl.flock(handle, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except BlockingIOError:
            self.release()
            raise
        except OSError:
            pass  # some network file systems have no locks

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.release()


def _release_all() -> None:
    for lock in list(_HELD):
        lock.release()


_HELD: weakref.WeakSet[Lock] = weakref.WeakSet()
os.register_at_fork(after_in_child=_release_all)
