"""Sources that are Python objects, and sources that can be read only once."""

import itertools
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import torch
import xxhash

from .._config import DataConfig
from .._console import log
from .._errors import HogBatchError
from .._files.writing import writing
from .._vocabulary.passage import Passage
from .part import ChooseColumns, Columns, Part, RawPassage, ready
from .rows import (
    column_of_cells,
    column_of_rows,
    column_of_schema,
    column_passages,
    columns_of_rows,
    row_passages,
)

_CELLS_PER_PASSAGE = 1 << 18
_ROWS_PER_PASSAGE = 1 << 13
_ROWS_TO_JUDGE_BY = 10_000


class Spool(Part):
    """Reads a part once, into a temporary file that serves all passes."""

    def __init__(self, part: Part, folder: Path) -> None:
        self.name, self._passages = part.name, []
        digest = xxhash.xxh3_128()
        self.size = 0
        with writing(folder):
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        for passage in part.passages(0, 1):
            with writing(folder):
                self._file.write(passage.data)
                self._file.flush()
            self._passages.append((self.size, len(passage.data), passage.kind))
            self.size += len(passage.data)
            digest.update(passage.data)
        self.identity = digest.hexdigest()
        part.warn_of_skipped_rows()

    def raw_passages(self, index: int, count: int) -> Iterator[RawPassage]:
        handle = self._file.fileno()
        return ready(Passage(os.pread(handle, size, at), kind) for at, size, kind in self._passages)

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()


def _records(frame: Any) -> Iterator[dict[str, Any]]:
    for cells in zip(*(frame[name] for name in frame.columns), strict=True):
        yield dict(zip(frame.columns, cells, strict=True))


def _rows_of(items: Iterable[Any]) -> Iterator[Any]:
    """A data set in a table's format, or a reader of chunks, yields tables in the place of rows."""
    for item in items:
        if isinstance(item, pa.Table | pa.RecordBatch):
            yield from item.to_pylist()
        elif hasattr(type(item), "columns"):
            yield from _records(item)
        else:
            yield item


def _from_polars(column: Any) -> Any:
    if not hasattr(column, "to_arrow"):
        return column
    # Arrow would get the addresses of objects.
    return column.to_list() if str(column.dtype) in ("Object", "Int128") else column.to_arrow()


class ObjectPart(Part):
    is_thread_safe = False

    def __init__(self, source: Any, config: DataConfig) -> None:
        self._source, self._column = source, config.column
        kind = "iterator" if isinstance(source, Iterator) else type(source).__name__
        self.name = f"the {kind} given as data.source"
        if isinstance(source, Mapping | bytes) or not isinstance(source, Iterable | pa.Table):
            raise HogBatchError(
                f"Cannot read sentences from {self.name}. Give a path, a data set, or an "
                "iterable of strings or of token lists."
            )

    def raw_passages(self, index: int, count: int) -> Iterator[RawPassage]:
        return ready(self._passages())

    def _passages(self) -> Iterator[Passage]:
        source = self._source
        if isinstance(source, torch.Tensor):
            source = source.detach().cpu().numpy()
        if hasattr(source, "columns") and not isinstance(source, pa.Table | pa.RecordBatch):
            # A data frame, which would iterate over its column names.
            column = column_of_rows(_records(source), self._column, self.name)
            source = [] if column is None else source[column]
        if isinstance(source, pa.Table | pa.RecordBatch):
            source = source[column_of_schema(source.schema, self._column, self.name)]
        if isinstance(source, np.ndarray) and source.dtype.kind not in "OUST":
            yield from self._walks(source)
        elif isinstance(source, pa.Array | pa.ChunkedArray):
            for start in range(0, len(source), _ROWS_PER_PASSAGE):
                yield from column_passages(source.slice(start, _ROWS_PER_PASSAGE), self.name)
        else:
            yield from row_passages(_rows_of(self._sentences(source)), self._column, self.name)

    def columns(self, choose: ChooseColumns) -> Iterator[Columns]:
        source = self._source
        if isinstance(source, pa.RecordBatch):
            source = pa.table(source)
        if isinstance(source, pa.Table):
            return iter([Columns([source[name] for name in choose(source.column_names)])])
        if not hasattr(source, "columns"):
            return columns_of_rows(_rows_of(source), choose, self.name)
        labels = {str(label): label for label in source.columns}
        cells = [source[labels[name]] for name in choose(list(map(str, source.columns)))]
        cells = list(map(_from_polars, cells))
        return iter([Columns(list(map(column_of_cells, cells)))])

    def _walks(self, walks: np.ndarray) -> Iterator[Passage]:
        if walks.dtype.kind not in "iu" or walks.ndim != 2:
            raise HogBatchError(
                f"{self.name} has type {walks.dtype} and shape {walks.shape}. Give integers, "
                "with one sequence in each row."
            )
        length = walks.shape[1]
        step = _CELLS_PER_PASSAGE // max(1, length) + 1
        for start in range(0, len(walks) if length else 0, step):
            ids = walks[start : start + step].astype(walks.dtype.newbyteorder("=")).ravel()
            yield from column_passages(pa.FixedSizeListArray.from_arrays(ids, length), self.name)

    def _sentences(self, source: Iterable[Any]) -> Iterable[Any]:
        """Takes ["the", "cat", "sat"] for the words of a text, not for one-word sentences."""
        if not isinstance(source, Sequence) or len(source) < 2:
            return source
        sample = itertools.islice(source, _ROWS_TO_JUDGE_BY)
        if not all(isinstance(item, str) and item.split() == [item] for item in sample):
            return source
        if not all(isinstance(item, str) for item in source) or " " in "".join(source):
            return source
        log.info(f"Each string in {self.name} is one word, so they are read as one running text.")
        return [" ".join(source)]
