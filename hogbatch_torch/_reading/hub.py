"""What `datasets` streams: hub data sets, Parquet files on the hub, and its own objects."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import datasets
import pyarrow as pa
import xxhash

from .._config import DataConfig
from .._errors import HogBatchError
from .._vocabulary.passage import Passage
from .locations import reach
from .parquet import ParquetFile
from .part import Part
from .rows import BATCH_ROWS, arrow_errors, column_of_schema, column_passages


def _stream_passages(dataset: Any, column: str | None, name: str) -> Iterator[Passage]:
    batches = dataset.with_format("arrow").iter(BATCH_ROWS)
    # A stream that is dropped half read can hang the interpreter at exit.
    with arrow_errors(name), contextlib.closing(batches):
        for table in batches:
            yield from column_passages(table[column_of_schema(table.schema, column, name)], name)


class HubParquetFile(ParquetFile):
    """Streams through `datasets`, a batch to a row.

    Its own Parquet loader gives all row groups or opens the file for each, and a share needs some.
    """

    def batches(self, groups: range) -> Iterator[pa.RecordBatch]:
        read = super().batches

        def rows() -> Iterator[dict[str, pa.RecordBatch]]:
            return ({"batch": batch} for batch in read(groups))

        return (row["batch"] for row in datasets.IterableDataset.from_generator(rows))


class DatasetPart(Part):
    def __init__(self, dataset: Any, config: DataConfig, name: str) -> None:
        self._dataset, self._column, self.name = dataset, config.column, name
        if isinstance(dataset, datasets.Dataset):
            self.most_pieces = max(1, len(dataset))
            self.size = dataset.data.nbytes * len(dataset) // max(1, dataset.data.num_rows)
            with contextlib.closing(self.passages(0, 1)) as passages:  # type: ignore[type-var]
                first = b"".join(passage.data for passage in itertools.islice(passages, 1))
            self.identity = f"{len(dataset)} {xxhash.xxh3_64_hexdigest(first)}"
        else:
            self.most_pieces = dataset.num_shards

    def passages(self, index: int, count: int) -> Iterator[Passage]:
        piece = self._dataset.shard(count, index, contiguous=True) if count > 1 else self._dataset
        return _stream_passages(piece, self._column, self.name)


def dataset_part(dataset: Any, config: DataConfig) -> Part:
    if isinstance(dataset, dict):
        if config.split not in dataset:
            raise HogBatchError(f"Set data.split to one of: {', '.join(map(str, dataset))}.")
        dataset = dataset[config.split]
    return DatasetPart(dataset, config, f"the {type(dataset).__name__}")


def hub_part(url: str, config: DataConfig) -> Part:
    """The data set at hf://datasets/OWNER/NAME, with @REVISION or without."""
    repository, _, revision = url.removeprefix("hf://datasets/").rstrip("/").partition("@")

    def load() -> tuple[Any, str]:
        builder = datasets.load_dataset_builder(
            repository, config.subset, revision=revision or None
        )
        # The builder's files name their commit, so they tell when the cache is stale.
        return builder.as_streaming_dataset(config.split), str(builder.config.data_files)

    dataset, files = reach(url, load)
    part = DatasetPart(dataset, config, url)
    part.stamp = part.identity = xxhash.xxh3_64_hexdigest(f"{files} {config.split}".encode())
    return part
