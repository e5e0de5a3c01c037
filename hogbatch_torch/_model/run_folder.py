"""The run folder. docs/formats.md describes its files."""

import contextlib
import fcntl
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._config import Config
from .._console import log
from .._errors import HogBatchError, OutputExistsError
from .._files.versioned import FORMAT_VERSION, read_json, reading, write_json
from .._files.writing import atomic, writing
from .._vocabulary.phrase_table import PHRASES_FILE, PhraseTable
from .._vocabulary.vocabulary import VOCABULARY_FILE, Vocabulary
from .checkpoint import CHECKPOINT, load_checkpoint
from .contents import Contents
from .tensors import read_tensors, write_tensors

MATRICES = "model.safetensors"
CONFIG = "config.yaml"
METRICS = "metrics.jsonl"
SUMMARY = "summary.json"
# The summary comes last: it marks the run as finished.
_RUN_FILES = (MATRICES, VOCABULARY_FILE, PHRASES_FILE, CONFIG, METRICS, SUMMARY)
_STAGING = ".hogbatch-staging"
_CONFIG_HEADER = "# The settings of a hogbatch-torch run. format_version:"


def is_finished(folder: Path) -> bool:
    return (folder / SUMMARY).exists()


def _is_unfinished_run(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        return (folder / CONFIG).read_bytes().startswith(_CONFIG_HEADER.encode())
    return False


@contextlib.contextmanager
def claim(folder: Path, overwrite: bool) -> Iterator[None]:
    """Makes sure that the folder can be written, holds nothing to lose, and is ours alone."""
    with writing(folder):
        is_new = not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise HogBatchError(f"Another run is using {folder}. Choose another output.") from None
        except OSError:
            pass  # some network file systems have no locks
        _publish(folder)
        present = [name for name in _RUN_FILES if (folder / name).exists()]
        if not overwrite and (is_finished(folder) or (present and not _is_unfinished_run(folder))):
            content = "a finished run" if is_finished(folder) else f"a {present[0]} of its own"
            raise OutputExistsError(
                f"{folder} already holds {content}. Choose another output, or set overwrite=true."
            )
        yield
    finally:
        os.close(handle)
        if is_new:
            with contextlib.suppress(OSError):
                folder.rmdir()  # only if it stayed empty


def write_settings(folder: Path, contents: Contents) -> None:
    """The files that are there while a run is under way."""
    with atomic(folder / CONFIG) as file:
        settings = contents.config.to_yaml() if contents.config else ""
        file.write(f"{_CONFIG_HEADER} {FORMAT_VERSION}\n{settings}".encode())
    with atomic(folder / METRICS) as file:
        file.writelines(f"{json.dumps(record)}\n".encode() for record in contents.metrics)


def save_run(folder: Path, contents: Contents) -> None:
    """Replaces what the claimed folder holds, but only once the new run is whole on the disk."""
    contents.require_finite()
    staging = folder / _STAGING
    try:
        write_tensors(staging / MATRICES, contents.matrices())
        contents.vocabulary.save(staging / VOCABULARY_FILE)
        if contents.phrases is not None:
            contents.phrases.save(staging / PHRASES_FILE)
        write_settings(staging, contents)
        sizes = {"vocab_size": len(contents.vocabulary), "dim": contents.w_in.shape[1]}
        files = sorted(path.name for path in staging.iterdir())
        write_json(staging / SUMMARY, contents.summary | sizes | {"files": files}, indent=2)
    except BaseException:
        shutil.rmtree(staging, ignore_errors=True)
        raise
    _publish(folder)


def _publish(folder: Path) -> None:
    """Moves a staged run into place. If that is cut short, the next call completes it."""
    staging = folder / _STAGING
    with writing(folder):
        if is_finished(staging):
            files = [*read_json(staging / SUMMARY)["files"], SUMMARY]
            for name in (SUMMARY, CHECKPOINT, *(set(_RUN_FILES) - set(files))):
                (folder / name).unlink(missing_ok=True)
            for name in _RUN_FILES:
                if (staging / name).exists():
                    (staging / name).replace(folder / name)
        shutil.rmtree(staging, ignore_errors=True)


def read_metrics(folder: Path) -> list[dict[str, Any]]:
    with reading(folder / METRICS):
        # What follows the last line end is still being written.
        return [dict(json.loads(line)) for line in (folder / METRICS).read_text().split("\n")[:-1]]


def _read_config(folder: Path) -> Config | None:
    with reading(folder / CONFIG):
        is_empty = (folder / CONFIG).read_text() == f"{_CONFIG_HEADER} {FORMAT_VERSION}\n"
    return None if is_empty else Config.from_yaml(folder / CONFIG)


def load_run(folder: Path) -> Contents:
    if is_finished(folder / _STAGING):
        with claim(folder, overwrite=True):
            pass
    if not is_finished(folder):
        if not (folder / CHECKPOINT).exists():
            raise HogBatchError(
                f"{folder} has no {SUMMARY}: it is not a run folder, or the run is unfinished or "
                "damaged. Give the folder that was the run's output."
            )

        log.warning(f"{folder} is unfinished, so this is its last checkpoint.")
        return load_checkpoint(folder)[0]
    summary = read_json(folder / SUMMARY)
    with reading(folder / SUMMARY):
        has_phrases = PHRASES_FILE in summary.pop("files")
    with reading(folder / MATRICES):
        tensors = read_tensors(folder / MATRICES)
        contents = Contents(
            Vocabulary.load(folder),
            tensors["w_in"],
            tensors.get("w_out"),
            _read_config(folder),
            PhraseTable.load(folder) if has_phrases else None,
            read_metrics(folder),
            summary,
        )
        contents.check_shapes()
    return contents
