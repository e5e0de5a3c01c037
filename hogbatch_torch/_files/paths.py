"""Paths that users give, and the folders that we keep our own files in."""

import contextlib
import os
import tempfile
from pathlib import Path

from .._errors import MissingFileError

PathLike = str | os.PathLike[str]


def existing(path: PathLike) -> Path:
    path = Path(os.path.expanduser(path))
    if not path.exists():
        raise MissingFileError(f"No such file or folder: {path}. Check the path.")
    return path


def cache_folder(given: str | None = None) -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "hogbatch")
    return Path(given or os.environ.get("HOGBATCH_CACHE") or default).expanduser()


def scratch_folder(cache_dir: str | None) -> Path:
    """A place for large temporary files. /tmp comes second, because it is often memory."""
    folder = cache_folder(cache_dir)
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return Path(tempfile.gettempdir())
