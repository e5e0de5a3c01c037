"""Data sets on the Hugging Face hub, which stream through `datasets`."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import datasets
import httpx2
import huggingface_hub
import pyarrow as pa
import xxhash

from .._config import DataConfig
from .._errors import HogBatchError
from .._files.file import File
from .data_sets import DatasetPart
from .locations import find_files
from .parquet import ParquetFile
from .part import Part, refuse_idle_keys
from .remote_files import http_client
from .retrying import failure, with_retries

_CONVERTED = "refs/convert/parquet"
_CSV_NAME = re.compile(r".*\.[ct]sv(\.(gz|bz2|xz|zst|lz4))?", re.IGNORECASE)


class HubParquetFile(ParquetFile):
    """Streams through `datasets`, a batch to a row.

    Its own Parquet loader gives all row groups or opens the file for each, and a share needs some.
    """

    def batches(self, groups: range) -> Iterator[pa.RecordBatch]:
        read = super().batches

        def rows() -> Iterator[dict[str, pa.RecordBatch]]:
            return ({"batch": batch} for batch in read(groups))

        return (row["batch"] for row in datasets.IterableDataset.from_generator(rows))


def require_answer(url: str) -> None:
    """A hub that answers at all is then waited for, however long it asks us to."""
    with contextlib.suppress(httpx2.HTTPError):
        try:
            http_client().head(huggingface_hub.constants.ENDPOINT)
        except httpx2.TimeoutException as error:
            raise failure(url, error) from None


def data_set_address(url: str) -> huggingface_hub.HfUri | None:
    """None if the URL names files, not a whole data set."""
    try:
        address = huggingface_hub.parse_hf_uri(url.rstrip("/"))
    except ValueError as error:
        raise HogBatchError(f"{error} Write hf://datasets/OWNER/NAME in data.source.") from None
    return address if address.type == "dataset" and not address.path_in_repo else None


def _choose(key: str, wanted: str | None, choices: Sequence[str], url: str) -> str:
    if wanted is None and (len(choices) == 1 or "default" in choices):
        return choices[0] if len(choices) == 1 else "default"
    if wanted not in choices:
        raise HogBatchError(f"{url}: set data.{key} to one of: {', '.join(choices)}.")
    return str(wanted)


def _converted_files(url: str, config: DataConfig) -> list[File]:
    """The hub's own copy, in SUBSET/SPLIT/0000.parquet. `datasets` sees no subsets there."""
    by_split: dict[str, dict[str, list[File]]] = {}
    for file in find_files(url, (), config.edition):
        if file.name.endswith(".parquet"):
            subset, folder = file.name.split("/")[-3:-1]
            split = re.sub(r"^partial-|-part\d+$", "", folder)
            by_split.setdefault(subset, {}).setdefault(split, []).append(file)
    splits = by_split[_choose("subset", config.subset, list(by_split), url)]
    return splits[_choose("split", config.split, list(splits), url)]


def open_data_set(address: huggingface_hub.HfUri, config: DataConfig) -> Sequence[File | Part]:
    url = address.to_uri()
    if address.revision == _CONVERTED:
        return _converted_files(url, config) if config.edition > 1 else find_files(url, (), 1)
    # With its scheme, the name cannot be taken for a local folder.
    builder: Any = with_retries(
        url,
        lambda: datasets.load_dataset_builder(
            f"hf://datasets/{address.id}", config.subset, revision=address.revision
        ),
    )
    # These name their commit, so they tell when the cache is stale.
    files = builder.config.data_files
    split = _choose("split", config.split, list(map(str, files)), url)
    has_own_header = builder.name == "csv" and not (
        builder.config.names or builder.config.column_names
    )
    if config.edition > 1 and has_own_header and all(map(_CSV_NAME.fullmatch, files[split])):
        # The loader of `datasets` would turn cells such as NA into nothing.
        return [file for name in files[split] for file in find_files(name, (), config.edition)]
    refuse_idle_keys(config, ("format", "delimiter", "quoted", "encoding"), "a hub data set")
    part = DatasetPart(with_retries(url, lambda: builder.as_streaming_dataset(split)), config, url)
    part.stamp = part.identity = xxhash.xxh3_64_hexdigest(f"{files} {split}".encode())
    return [part]
