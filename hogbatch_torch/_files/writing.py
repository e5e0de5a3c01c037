"""Writes files so that they are whole or absent."""

import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from .._errors import HogBatchError


def partial_path(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns a failure to write into an error that names the place."""
    try:
        yield
    except OSError as error:
        if isinstance(error, HogBatchError):
            raise
        raise HogBatchError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose another "
            "place."
        ) from None


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete and on the disk."""
    with writing(path):
        if path.exists() and not stat.S_ISREG(path.stat().st_mode):  # such as /dev/stdout
            with path.open("wb") as device:
                yield device
            return
        path = path.resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = partial_path(path)
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
