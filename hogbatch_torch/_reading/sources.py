"""Decides what a source is, and which reader each of its files gets."""

import itertools
import os
import re
import types
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from .._config import DataConfig, Locations
from .._console import log
from .._errors import HogBatchError
from .._files import decoding
from .._files.file import File
from .._files.paths import scratch_folder
from .locations import find_files, network_errors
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


def recognise_locations(source: Any) -> Any:
    """Locations for a collection of paths or URLs. Any other source comes back as it is."""
    if isinstance(source, types.GeneratorType | map):
        first = list(itertools.islice(source, 1))
        source = itertools.chain(first, source)
        if first and isinstance(first[0], os.PathLike):  # from Path.glob or Path.iterdir
            source = sorted(source)
    if isinstance(source, list | tuple) and source and not isinstance(source, Locations):
        sample = source[:100]
        # One mistyped path among others is to be reported, not trained on.
        found = [item for item in sample if _looks_like_location(item)]
        if len(found) == len(sample) or 2 * sum(map(os.path.exists, found)) >= len(sample):
            return Locations(map(str, source))
    return source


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
    if format_ == "parquet" and file.name.startswith("hf://"):
        from .hub import HubParquetFile

        return HubParquetFile(file, config)
    if format_ == "parquet":
        from .parquet import ParquetFile

        return ParquetFile(file, config)
    reader = {"csv": CsvFile, "tsv": CsvFile, "jsonl": JsonLinesFile}.get(format_ or "", TextFile)
    part = reader(file, config, divisible and reader is not CsvFile)
    return Spool(part, scratch_folder(config.cache_dir)) if file.one_shot else part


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
            with network_errors(file.name):
                part = _file_part(file, config)
            if part:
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
    source = recognise_locations(config.source)
    if source is None:
        raise HogBatchError("No text to train on. Set data.source to a file, folder or URL.")
    if isinstance(source, str | Locations):
        locations = Locations([source] if isinstance(source, str) else source)
        return _location_parts(locations, config, ignored)
    # Judged by name, which spares importing `datasets` for everything else.
    families = {f"{cls.__module__.partition('.')[0]}.{cls.__name__}" for cls in type(source).mro()}
    kinds = ("Dataset", "IterableDataset", "DatasetDict", "IterableDatasetDict")
    if families & {f"datasets.{kind}" for kind in kinds}:
        from .hub import dataset_part

        return [dataset_part(source, config)]
    part = ObjectPart(source, config)
    if config.cache or isinstance(source, Iterator):
        return [Spool(part, scratch_folder(config.cache_dir))]
    return [part]
