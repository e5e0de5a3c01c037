"""A file to read, wherever it lies."""

import stat
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from .._errors import HogBatchError, MissingFileError


@dataclass
class File:
    name: str
    open: Callable[[], BinaryIO]
    size: int | None = None
    stamp: str | None = None
    has_changed: Callable[[], bool] = lambda: False
    local: bool = False
    seekable: bool = False
    one_shot: bool = False
    named: bool = True
    """False for a file that was only found in a folder."""


def _local_stamp(path: Path) -> str | None:
    try:
        status = path.stat()
    except OSError:
        return None
    # The change time catches an edit whose modification time was put back.
    return f"{path.resolve()} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def local_file(path: Path, named: bool = True) -> File:
    def open_file() -> BinaryIO:
        try:
            return absolute.open("rb")
        except OSError as error:
            raise HogBatchError(f"Cannot read {path}: {error.strerror}.") from None

    absolute = path.absolute()
    if not path.exists():
        raise MissingFileError(f"No such file: {path} is a broken link. Mend or remove it.")
    status, stamp = path.stat(), _local_stamp(absolute)
    if not stat.S_ISREG(status.st_mode):
        return File(str(path), open_file, one_shot=True)
    return File(
        str(path),
        open_file,
        status.st_size,
        stamp,
        lambda: _local_stamp(absolute) != stamp,
        local=True,
        seekable=True,
        named=named,
    )
