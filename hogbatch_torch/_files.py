"""Writing files so that they are whole or absent, and reading versioned ones back."""

import contextlib
import json
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from ._errors import HogBatchError, MissingFileError

FORMAT_VERSION = 1

PathLike = str | os.PathLike[str]


def existing(path: PathLike) -> Path:
    path = Path(os.path.expanduser(path))
    if not path.exists():
        raise MissingFileError(f"No such file or folder: {path}. Check the path.")
    return path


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


def write_json(path: Path, content: dict[str, Any], indent: int | None = None) -> None:
    versioned = {"format_version": FORMAT_VERSION, **content}
    with atomic(path) as file:
        file.write(json.dumps(versioned, ensure_ascii=False, indent=indent).encode() + b"\n")


@contextlib.contextmanager
def reading(path: Path, remedy: str = "Restore it from a copy.") -> Iterator[None]:
    """Turns a failure to parse one of our own files into an error that names it."""
    try:
        yield
    except HogBatchError:
        raise
    except FileNotFoundError:
        raise MissingFileError(f"{path} is missing, so its folder is damaged. {remedy}") from None
    except PermissionError:
        raise HogBatchError(f"Cannot read {path}: permission denied.") from None
    except Exception as error:  # a damaged file can fail in any way
        detail = f"it has no {error}" if isinstance(error, KeyError) else error
        raise HogBatchError(f"{path} is damaged ({detail}). {remedy}") from None


def check_version(path: Path, version: Any) -> None:
    if int(version) > FORMAT_VERSION:
        raise HogBatchError(
            f"{path} has format version {version}, which is newer than the {FORMAT_VERSION} that "
            "this release reads. Upgrade hogbatch-torch."
        )


def read_json(path: Path) -> dict[str, Any]:
    with reading(path):
        content = json.loads(path.read_bytes())
        check_version(path, content["format_version"])
        return dict(content)
