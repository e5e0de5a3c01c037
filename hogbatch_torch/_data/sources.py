"""Decides what a source is, and which reader each of its files gets."""

import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from .._config import DataConfig, Locations
from .._console import log
from .._errors import HogBatchError
from . import decoding
from .cache import scratch_folder
from .locations import File, find_files
from .objects import ObjectPart, Spool
from .part import Part
from .text_files import CsvFile, JsonLinesFile, TextFile

_FORMATS = {
    ".txt": "text",
    ".csv": "csv",
    ".tsv": "tsv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
    ".parquet": "parquet",
}
_HUB_DATA_SET = re.compile(r"hf://datasets/[^/]+/[^/]+/?")


def _format_by_name(name: str) -> str | None:
    path = PurePosixPath(name.lower())
    if path.suffix in decoding.COMPRESSED_SUFFIXES:
        path = path.with_suffix("")
    return _FORMATS.get(path.suffix)


def _looks_like_location(item: Any) -> bool:
    if not isinstance(item, str):
        return isinstance(item, os.PathLike)
    if os.path.exists(item):
        return bool(item.strip("./"))  # in a list of words, these are punctuation
    is_path = "*" in item or "/" in item[1:] or bool(_format_by_name(item))
    return len(item.split()) == 1 and is_path


def as_locations(source: Any) -> Locations | None:
    """The paths and URLs that a source names, or None if it holds the text itself."""
    if isinstance(source, str | os.PathLike):
        return Locations([os.fspath(source)])
    if isinstance(source, Locations):
        return source
    if isinstance(source, Iterator) and getattr(source, "__name__", "").endswith(("glob", "dir")):
        source = sorted(source)  # from Path.glob or Path.iterdir
    if isinstance(source, list | tuple) and source:
        sample = source[:100]
        # One mistyped path among others is to be reported, not trained on.
        found = [item for item in sample if _looks_like_location(item)]
        if len(found) == len(sample) or 2 * sum(map(os.path.exists, found)) >= len(sample):
            return Locations(map(str, source))
    return None


def _file_part(file: File, config: DataConfig) -> Part | None:
    """None for a binary file that merely lies in a folder."""
    format_, divisible = config.format or _format_by_name(file.name), False
    if not file.one_shot and format_ != "parquet":
        with decoding.opened(file) as (head, _, compressed):
            is_text = not (decoding.is_binary(head, config) or decoding.is_archive(head))
        if head.startswith(b"PAR1") and not is_text:
            format_ = "parquet"
        elif not (is_text or file.named or _format_by_name(file.name)):
            return None
        is_utf8 = decoding.encoding_of(head, config).startswith("utf-8")
        divisible = is_text and is_utf8 and not compressed
    if format_ == "parquet":
        from .hub import ParquetFile

        return ParquetFile(file, config)
    reader = {"csv": CsvFile, "tsv": CsvFile, "jsonl": JsonLinesFile}.get(format_ or "", TextFile)
    part = reader(file, config, divisible and reader is not CsvFile)
    return Spool(part, scratch_folder(config)) if file.one_shot else part


def _location_parts(
    locations: Locations, config: DataConfig, ignored: Collection[Path]
) -> list[Part]:
    parts, skipped = [], []
    for location in locations:
        if _HUB_DATA_SET.fullmatch(location):
            from .hub import hub_part

            parts.append(hub_part(location, config))
            continue
        for file in find_files(location, ignored):
            if part := _file_part(file, config):
                parts.append(part)
            else:
                skipped.append(file.name)
    if skipped:
        names = ", ".join(skipped[:5]) + (", ..." if len(skipped) > 5 else "")
        log.warning(f"Skipped {len(skipped):,} binary file(s) or archive(s): {names}")
    if not parts:
        raise HogBatchError(f"No text files in {', '.join(locations) or '[]'}. Check data.source.")
    size = sum(part.size or 0 for part in parts)
    log.info(f"Reading {len(parts):,} file{'s' * (len(parts) > 1)} ({size / 1e6:,.1f} MB).")
    return parts


def open_source(config: DataConfig, ignored: Collection[Path] = ()) -> list[Part]:
    source = config.source
    if source is None:
        raise HogBatchError("No text to train on. Set data.source to a file, folder or URL.")
    if (locations := as_locations(source)) is not None:
        return _location_parts(locations, config, ignored)
    # Judged by name, which spares importing `datasets` for everything else.
    families = {f"{cls.__module__.partition('.')[0]}.{cls.__name__}" for cls in type(source).mro()}
    kinds = ("Dataset", "IterableDataset", "DatasetDict", "IterableDatasetDict")
    if families & {f"datasets.{kind}" for kind in kinds}:
        from .hub import dataset_part

        return [dataset_part(source, config)]
    part = ObjectPart(source, config)
    if config.cache or isinstance(source, Iterator):
        return [Spool(part, scratch_folder(config))]
    return [part]
