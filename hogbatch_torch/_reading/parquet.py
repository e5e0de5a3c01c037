"""Parquet files."""

import tempfile
import weakref
from collections.abc import Iterator
from typing import Any, BinaryIO, ClassVar

import datasets
import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
from datasets.packaged_modules.parquet.parquet import Parquet

from .._config import DataConfig
from .._errors import HogBatchError
from .._files.file import File
from .._vocabulary.passage import Passage
from .hub import _BATCH_ROWS, stream_passages
from .rows import column_of_schema
from .text_files import FilePart


class _Files(fsspec.AbstractFileSystem):
    """Lends our files to `datasets`, so that it has our retries and never sees a credential."""

    protocol = "hogbatch"
    lent: ClassVar[weakref.WeakValueDictionary[str, File]] = weakref.WeakValueDictionary()

    def _open(self, path: str, *args: Any, **kwargs: Any) -> BinaryIO:
        return self.lent[path].open()


fsspec.register_implementation(_Files.protocol, _Files, clobber=True)


class _RowGroups(Parquet):
    """Streams some row groups of a file. `load_dataset` offers all of them, or one per opening."""

    def __init__(self, file: File, groups: range, **options: Any) -> None:
        super().__init__(**options)
        _Files.lent[str(id(file))] = file
        self._arguments = {"files": [f"hogbatch://{id(file)}"], "row_groups_list": [tuple(groups)]}

    def _split_generators(self, dl_manager: Any) -> list[datasets.SplitGenerator]:
        return [datasets.SplitGenerator("train", gen_kwargs=self._arguments)]


class ParquetFile(FilePart):
    def __init__(self, file: File, config: DataConfig) -> None:
        super().__init__(file, config)
        try:
            with file.open() as stream:
                metadata = pq.read_metadata(stream)
        except HogBatchError:
            raise
        except (OSError, pa.ArrowException) as error:
            raise HogBatchError(
                f"{file.name} is truncated, or not a Parquet file that can seek ({error}). "
                "Fetch it again."
            ) from None
        self._column = column_of_schema(metadata.schema.to_arrow_schema(), config.column, self.name)
        self._groups = metadata.num_row_groups
        self.most_pieces = max(1, self._groups) if file.seekable else 1

    def passages(self, index: int, count: int) -> Iterator[Passage]:
        groups = range(self._groups * index // count, self._groups * (index + 1) // count)
        if not groups:
            return
        with tempfile.TemporaryDirectory() as for_lock_file:
            builder = _RowGroups(
                self._file,
                groups,
                columns=[self._column],
                batch_size=_BATCH_ROWS,
                cache_dir=for_lock_file,
            )
        yield from stream_passages(builder.as_streaming_dataset("train"), self._column, self.name)
