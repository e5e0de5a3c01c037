"""Keeps counts and ids on disk, so that later epochs and runs need not parse the text.

An entry is a folder named after a hash of all that its content depends on. Its files appear by
renaming, and end with a checksum. A run holds a shared lock on the entries that it uses.
"""

import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import xxhash

from .._config import DataConfig
from .._console import log
from .._files.locks import Lock
from .._files.paths import cache_folder, scratch_folder
from .._files.writing import free_bytes

_ABOUT = "about.txt"
_IDS_PER_PIECE = 1 << 20
_DISK_TO_LEAVE = 1 << 28
_TIDYING_SECONDS = 10


def entries(folder: Path) -> Iterator[tuple[Path, int, str]]:
    """Each entry with its bytes and its description. Files that are not ours are passed over."""
    for about in sorted(folder.glob(f"*/{_ABOUT}")):
        if re.fullmatch(r"(counts|ids|temporary)-\w+", about.parent.name):
            size = sum(file.stat().st_size for file in about.parent.iterdir())
            yield about.parent, size, about.read_text(errors="replace")


def tidy(folder: Path, most_bytes: float) -> None:
    """Of the entries that no run is using, removes those used longest ago until the rest fit."""
    with contextlib.suppress(OSError):
        newest_first = sorted(entries(folder), key=lambda item: -(item[0] / _ABOUT).stat().st_mtime)
        kept = 0
        for entry, size, _ in newest_first:
            kept += size
            with contextlib.suppress(OSError):
                _tidy_entry(entry, remove=kept > most_bytes or entry.name.startswith("temporary-"))


def _tidy_entry(entry: Path, remove: bool) -> None:
    if not (remove or any(entry.glob("*.partial"))):
        return
    with Lock(entry) as lock:
        if not lock.shows_unused((entry / _ABOUT).stat().st_mtime):
            return
        for partial in entry.glob("*.partial"):
            partial.unlink()
        if remove:
            shutil.rmtree(entry, ignore_errors=True)
    if remove and entry.exists():  # see Note [Locks on NFS]
        entry.rmdir()


class Entry:
    """Failing to write is no error: the run goes on from the text."""

    def __init__(self, config: DataConfig, name: str | None, about: str) -> None:
        """An entry with no name is removed with this object."""
        if name is None:
            self._temporary = tempfile.TemporaryDirectory(
                prefix="temporary-",
                dir=scratch_folder(config.cache_dir),
                ignore_cleanup_errors=True,
            )
        self.folder = cache_folder(config.cache_dir) / name if name else Path(self._temporary.name)
        self.bytes_to_leave = 0
        """The room on the disk that others need."""
        self._about, self._writable = about, True
        self._lock: Lock | None = None
        with contextlib.suppress(OSError):
            self._mark_as_used()
        tidy(self.folder.parent, config.cache_max_gb * 1e9)

    def _mark_as_used(self) -> None:
        self._lock = self._lock or Lock(self.folder, shared=True, wait=_TIDYING_SECONDS)
        (self.folder / _ABOUT).write_text(self._about, errors="replace")

    def store(self, name: str, pieces: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Passes the pieces on, and keeps them as one file if all of them come."""
        file = None
        with self._tolerating_failure():
            if self._writable:
                self.folder.mkdir(parents=True, exist_ok=True)
                if not (self._lock and (self.folder / _ABOUT).exists()):
                    self._mark_as_used()
                file = tempfile.NamedTemporaryFile(  # noqa: SIM115
                    dir=self.folder, suffix=".partial", delete=False
                )
        try:
            digest = xxhash.xxh3_64()
            for piece in pieces:
                if file and self._writable:
                    with self._tolerating_failure():
                        if (
                            free_bytes(self.folder) - piece.nbytes
                            < _DISK_TO_LEAVE + self.bytes_to_leave
                        ):
                            raise OSError("the disk is nearly full")
                        file.write(piece.data)
                        digest.update(piece.data)
                yield piece
            if file and self._writable:
                with self._tolerating_failure():
                    file.write(digest.digest())
                    file.close()
                    os.replace(file.name, self.folder / name)
        finally:
            if file:
                with contextlib.suppress(OSError):
                    file.close()
                Path(file.name).unlink(missing_ok=True)

    def load(self, name: str) -> np.ndarray | None:
        """The bytes of a file, mapped, if it is there and whole."""
        try:
            data = np.memmap(self.folder / name, np.uint8, "r")
        except (OSError, ValueError):
            return None
        if xxhash.xxh3_64_digest(data[:-8].data) == data[-8:].tobytes():
            return data[:-8]
        log.warning(f"{self.folder / name} is damaged, so it is made again from the text.")
        return None

    def load_ids(self, name: str) -> Iterator[np.ndarray] | None:
        if (data := self.load(name)) is None:
            return None
        ids = data.view(np.int32)
        return (ids[at : at + _IDS_PER_PIECE] for at in range(0, len(ids), _IDS_PER_PIECE))

    @contextlib.contextmanager
    def _tolerating_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._writable = False
            log.warning(
                f"Cannot write the cache in {self.folder.parent} ({error.strerror or error}), so "
                "the text is read again on each pass. Set data.cache_dir to another place."
            )
