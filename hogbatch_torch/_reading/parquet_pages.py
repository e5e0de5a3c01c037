"""Divides a large row group of a Parquet file among threads.

Arrow unpacks a row group's column on one thread, and writers put up to a million rows in a group.
But a column is a run of pages, each with a header that tells its size and its rows. So we read
only the headers, and Arrow reads each run of pages as if the column began with it.
"""

import io
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

# From parquet.thrift: the fields of PageHeader, and for each kind of data page its encoding's.
_COMPRESSED_BYTES, _BYTES, _DICTIONARY_HEADER, _NUM_VALUES = 3, 2, 7, 1
_ENCODING_BY_DATA_HEADER = {5: 2, 8: 4}
_DICTIONARY_ENCODINGS = (2, 8)
# Thrift's compact protocol: the types that a page's header has.
_BOOLEANS, _INTEGERS, _BINARY, _STRUCT = (1, 2), (4, 5, 6), 8, 12
_MOST_DICTIONARY_ROWS = 1 << 15


class Pages(NamedTuple):
    spans: list[range]
    """Their bytes in the file, after those of the dictionary if they need it."""
    rows: int


def _varint(stream: BinaryIO) -> int:
    value = 0
    for shift in range(0, 70, 7):
        byte = stream.read(1)[0]
        value |= (byte & 127) << shift
        if byte < 128:
            break
    return value


def _struct(stream: BinaryIO) -> dict[int, Any]:
    """Its integers and structs, by the numbers of their fields. None of ours is negative."""
    fields: dict[int, Any] = {}
    number = 0
    while tag := stream.read(1)[0]:
        number, type_ = number + (tag >> 4) if tag >> 4 else _varint(stream) // 2, tag & 15
        if type_ in _INTEGERS:
            fields[number] = _varint(stream) // 2
        elif type_ == _BINARY:
            stream.seek(_varint(stream), io.SEEK_CUR)
        elif type_ == _STRUCT:
            fields[number] = _struct(stream)
        elif type_ not in _BOOLEANS:
            raise ValueError(f"a field of type {type_}")
    return fields


def _runs(stream: BinaryIO, column: range, least_bytes: int) -> Iterator[Pages]:
    dictionary, start, rows, size = range(0), column.start, 0, 0
    stream.seek(start)
    while stream.tell() < column.stop:
        header = _struct(stream)
        end = stream.seek(header[_COMPRESSED_BYTES], io.SEEK_CUR)
        if _DICTIONARY_HEADER in header:
            dictionary, start = range(start, end), end
            continue
        (kind,) = header.keys() & _ENCODING_BY_DATA_HEADER
        needs_dictionary = header[kind][_ENCODING_BY_DATA_HEADER[kind]] in _DICTIONARY_ENCODINGS
        rows, size = rows + header[kind][_NUM_VALUES], size + header[_BYTES]
        # With a dictionary, a small page may stand for much text.
        if size >= least_bytes or needs_dictionary or end >= column.stop:
            yield Pages([dictionary] * needs_dictionary + [range(start, end)], rows)
            start, rows, size = end, 0, 0


def runs_of_pages(stream: BinaryIO, column: range, rows: int, least_bytes: int) -> list[Pages]:
    """Of a column that has no lists. None at all, if its headers are not as expected."""
    try:
        runs = list(_runs(stream, column, least_bytes))
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError, OSError):
        return []
    is_whole = sum(run.rows for run in runs) == rows and stream.tell() == column.stop
    is_bounded = all(run.rows <= _MOST_DICTIONARY_ROWS for run in runs if len(run.spans) > 1)
    return [run for run in runs if run.rows] if is_whole and is_bounded else []


class _Excerpt(io.BytesIO):
    """Stands for a file of `size` bytes, of which only some at `start` will be read."""

    def __init__(self, data: bytes, start: int, size: int) -> None:
        super().__init__(data)
        self._start, self._size = start, size

    def seek(self, position: int, whence: int = io.SEEK_SET, /) -> int:
        position += self._size if whence == io.SEEK_END else 0
        return super().seek(max(0, position - self._start)) + self._start

    def tell(self) -> int:
        return super().tell() + self._start


def read_pages(
    stream: BinaryIO, metadata: pq.FileMetaData, group: int, name: str, column: range, pages: Pages
) -> Iterator[pa.Array]:
    data = []
    for span in pages.spans:
        stream.seek(span.start)
        data.append(stream.read(len(span)))
    excerpt = _Excerpt(b"".join(data), column.start, stream.seek(0, io.SEEK_END))
    reader = pq.ParquetFile(excerpt, metadata=metadata, pre_buffer=False, buffer_size=1 << 20)
    batches, left = reader.iter_batches(pages.rows, [group], [name], use_threads=False), pages.rows
    while left > 0 and (batch := next(batches, None)):
        left -= len(batch)
        yield batch[name]
    if left:
        raise OSError("its pages do not hold the rows that they should")
