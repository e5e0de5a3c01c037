"""Finds the files that paths, globs and URLs stand for."""

import contextlib
import glob
import io
import os
import re
import sys
import threading
import urllib.parse
import urllib.request
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import BinaryIO, TypeVar, cast

from .._console import without_secrets
from .._errors import HogBatchError, MissingFileError
from .._files.file import File, local_file
from .http import HttpFile

_REACH_SECONDS = 40

T = TypeVar("T")


def is_url(location: str) -> bool:
    return bool(re.match(r"[a-zA-Z][a-zA-Z0-9+]+://", location))


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$")) or name in ("__MACOSX", "_SUCCESS", "desktop.ini")


def _folder(folder: Path, ignored: Collection[Path]) -> list[File]:
    def fail(error: OSError) -> None:
        raise HogBatchError(f"Cannot read {error.filename}: {error.strerror}.")

    paths, seen = [], {folder.resolve(), *ignored}
    for parent, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        for name in sorted(folders):
            if _is_hidden(name) or (real := Path(parent, name).resolve()) in seen:
                folders.remove(name)
            else:
                seen.add(real)
        paths += [Path(parent, name) for name in names if not _is_hidden(name)]
    files = [local_file(path, named=False) for path in sorted(paths)]
    return [file for file in files if not file.one_shot]


def _local(location: str, ignored: Collection[Path]) -> list[File]:
    location = os.path.expanduser(location)
    # A name with brackets is taken as it is before it is tried as a pattern.
    matches = [location] if os.path.exists(location) else glob.glob(location, recursive=True)
    if not matches:  # brackets in the name of a folder, and a pattern within it
        matches = glob.glob(location.replace("[", "[[]"), recursive=True)
    if not matches:
        hint = ""
        if re.fullmatch(r"[\w-]+/[\w-]+", location):
            hint = f" For a hub data set, write hf://datasets/{location}."
        raise MissingFileError(f"No such file or folder: {location}. Check data.source.{hint}")
    # A pattern that starts inside a folder that the run writes to means what it says.
    start = Path(re.split(r"[*?[]", location)[0]).resolve()
    written = [folder for folder in ignored if not start.is_relative_to(folder)]
    files: dict[str, File] = {}
    for path in map(Path, sorted(matches)):
        real = path.resolve()
        if matches == [location] and real in ignored:
            raise HogBatchError(f"{path} is data.source, and the run writes there. Move output.")
        if not any(real.is_relative_to(folder) for folder in written):
            found = _folder(path, ignored) if path.is_dir() else [local_file(path)]
            files |= {file.name: file for file in found}
    return list(files.values())


def _http(url: str) -> File:
    with HttpFile(url) as first:
        first.probe()

    def open_file() -> BinaryIO:
        raw = HttpFile(url)
        raw.size, raw.version = first.size, first.version
        return io.BufferedReader(raw)

    stamp = f"{url} {first.size} {first.version}" if first.version else None
    return File(first.name, open_file, first.size, stamp, seekable=first.has_ranges)


def reach(url: str, action: Callable[[], T]) -> T:
    """Runs the first request to a remote store, whose client might otherwise retry for minutes."""
    future: Future[T] = Future()

    def attempt() -> None:
        try:
            future.set_result(action())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    try:
        return future.result(_REACH_SECONDS)
    except Exception as error:  # each store has errors of its own
        problem = str(error).strip() or f"no answer in {_REACH_SECONDS} s"
        raise HogBatchError(
            without_secrets(
                f"Cannot open {url}: {problem}\nCheck the address and the network. To train on "
                "a local copy, add data.source=PATH, where PATH is its file or folder."
            )
        ) from None


@contextlib.contextmanager
def network_errors(name: str) -> Iterator[None]:
    """Names the source when a store's client gives up. Their errors share no base class."""
    try:
        yield
    except Exception as error:
        if not type(error).__module__.startswith(("http", "huggingface_hub", "aiohttp", "boto")):
            raise
        raise HogBatchError(
            without_secrets(f"Cannot read {name}: {error}. Check the network, and run again.")
        ) from None


def _remote(url: str) -> list[File]:
    import fsspec

    def listing() -> list[File]:
        store, path = fsspec.core.url_to_fs(url)
        found = store.glob(path, detail=True) if "*" in path else store.find(path, detail=True)
        if not found:
            raise FileNotFoundError("No such file")
        return [
            File(
                without_secrets(store.unstrip_protocol(name)),
                cast(Callable[[], BinaryIO], lambda name=name: store.open(name, "rb")),
                info["size"],
                f"{url} {name} {info.get('blob_id') or store.ukey(name)}",
                seekable=True,
                named=name == path or "*" in path,
            )
            for name, info in sorted(found.items())
            if info["type"] == "file" and not _is_hidden(name.rpartition("/")[2])
        ]

    return reach(url, listing)


def find_files(location: str, ignored: Collection[Path] = ()) -> list[File]:
    """The files at a location, in a fixed order, less those in the `ignored` folders."""
    if location == "-":
        return [File("standard input", lambda: sys.stdin.buffer, one_shot=True)]
    if location.startswith("file://"):
        return _local(urllib.request.url2pathname(urllib.parse.urlsplit(location).path), ignored)
    if location.lower().startswith(("http://", "https://")):
        return [_http(location)]
    return _remote(location) if is_url(location) else _local(location, ignored)
