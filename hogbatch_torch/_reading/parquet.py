"""Parquet files, read by row group."""

import functools
import itertools
import math
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.parquet as pq

from .._config import DataConfig
from .._errors import HogBatchError
from .._files import separators
from .._files.file import File, will_read
from .._files.unreadable_kinds import refuse_lfs_pointer
from .._vocabulary.passage import Passage, joined
from .parquet_pages import Pages, read_pages, runs_of_pages
from .part import ChooseColumns, Columns, RawPassage
from .rows import BATCH_ROWS, arrow_errors, column_of_schema, column_passages
from .text_files import FilePart


class ParquetFile(FilePart):
    def __init__(self, file: File, config: DataConfig) -> None:
        super().__init__(file, config)
        try:
            with file.open() as stream:
                self._metadata = pq.read_metadata(stream)
        except HogBatchError:
            raise
        except (OSError, pa.ArrowException) as error:
            if not file.one_shot:
                with file.open() as stream:
                    refuse_lfs_pointer(file.name, stream.read(100))
            raise HogBatchError(
                f"{file.name} is truncated, or not a Parquet file that can seek ({error}). "
                "Fetch it again."
            ) from None
        self._schema = self._metadata.schema.to_arrow_schema()
        if not config.group_by:
            self._column = column_of_schema(self._schema, config.column, self.name)
            self._leaves = self._leaves_of([self._column])
        self.most_pieces = max(1, self._metadata.num_row_groups) if file.seekable else 1

    def raw_passages(self, index: int, count: int) -> Iterator[RawPassage]:
        total = self._metadata.num_row_groups
        groups = range(total * index // count, total * (index + 1) // count)
        for is_large, some in itertools.groupby(groups, self._is_worth_dividing):
            numbers = list(some)
            with arrow_errors(self.name):
                if is_large:
                    yield from itertools.chain.from_iterable(map(self._by_pages, numbers))
                else:
                    yield from self._by_batches(range(numbers[0], numbers[-1] + 1))

    def columns(self, choose: ChooseColumns) -> Iterator[Columns]:
        names, bytes_per_row = (
            choose(self._schema.names),
            (self.size or 0) / max(1, self._metadata.num_rows),
        )
        with arrow_errors(self.name):
            for batch in self.batches(
                range(self._metadata.num_row_groups), list(dict.fromkeys(names)), 16 * BATCH_ROWS
            ):
                cells = [pa.chunked_array([batch[name]]) for name in names]
                yield Columns(cells, math.ceil(len(batch) * bytes_per_row))

    def _leaves_of(self, names: list[str]) -> list[int]:
        """Parquet's own columns, of which a list or a struct may have several."""
        starts = tuple(f"{name}." for name in names)
        paths = (self._metadata.schema.column(n).path for n in range(self._metadata.num_columns))
        return [number for number, path in enumerate(paths) if f"{path}.".startswith(starts)]

    def _is_worth_dividing(self, group: int) -> bool:
        if not self._file.path or self._config.edition < 3 or len(self._leaves) != 1:
            return False
        has_lists = self._metadata.schema.column(self._leaves[0]).max_repetition_level > 0
        size = self._metadata.row_group(group).column(self._leaves[0]).total_uncompressed_size
        return not has_lists and size > 2 * separators.PASSAGE_BYTES

    def _by_pages(self, group: int) -> Iterator[RawPassage]:
        (span,) = self._byte_ranges(range(group, group + 1), self._leaves)
        with self._file.open() as stream:
            rows = self._metadata.row_group(group).num_rows
            runs = runs_of_pages(stream, span, rows, separators.PASSAGE_BYTES // 2)

        def passages(pages: Pages) -> Iterator[Passage]:
            with arrow_errors(self.name), self._file.open() as stream:
                columns = list(read_pages(stream, self._metadata, group, self._column, span, pages))
            return self._passages(columns)

        if not runs:
            return self._by_batches(range(group, group + 1))
        return (functools.partial(passages, pages) for pages in runs)

    def _by_batches(self, groups: range) -> Iterator[RawPassage]:
        # A passage has costs of its own, and the hub's files have very small row groups.
        least_bytes = separators.PASSAGE_BYTES // 4 if self._config.edition > 2 else 0
        columns, size = [], 0
        for batch in self.batches(groups, [self._column], BATCH_ROWS):
            columns.append(batch[self._column])
            size += columns[-1].get_total_buffer_size()
            if size >= least_bytes:
                yield functools.partial(self._passages, columns)
                columns, size = [], 0
        if columns:
            yield functools.partial(self._passages, columns)

    def _passages(self, columns: list[pa.Array]) -> Iterator[Passage]:
        with arrow_errors(self.name):
            passages = [each for column in columns for each in column_passages(column, self.name)]
        return joined(passages) if len(columns) > 1 else iter(passages)

    def batches(self, groups: range, names: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        with self._file.open() as stream:
            will_read(stream, self._byte_ranges(groups, self._leaves_of(names)))
            # Arrow's own threads would read our stream, and can then hang the interpreter at exit.
            reader = pq.ParquetFile(stream, metadata=self._metadata, pre_buffer=False)
            for group in groups:
                yield from reader.iter_batches(rows, [group], names, use_threads=False)

    def _byte_ranges(self, groups: range, leaves: list[int]) -> Iterator[range]:
        """Where these columns lie in these row groups."""
        for group, leaf in itertools.product(groups, leaves):
            chunk = self._metadata.row_group(group).column(leaf)
            start = chunk.dictionary_page_offset or chunk.data_page_offset
            yield range(start, start + chunk.total_compressed_size)
