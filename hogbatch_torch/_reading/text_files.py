"""Plain text, JSON Lines and CSV.

The loaders of `datasets` hold a whole line in memory, cannot start in the middle of a file, name
no line when decoding fails, and turn cells such as `NA` and `007` into other values. So these
formats are read here.
"""

import csv
import functools
import io
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

import xxhash

from .._config import DataConfig
from .._errors import HogBatchError
from .._files.decoding import Decoder
from .._files.file import File
from .._vocabulary.passage import Passage
from .part import Part
from .rows import choose_column, column_of_rows, row_passages

_SAMPLED_BYTES = 1 << 14
_DELIMITERS = ",;\t|"


class FilePart(Part):
    def __init__(self, file: File, config: DataConfig, divisible: bool = False) -> None:
        self._file, self._config = file, config
        self.name, self.size, self.stamp = file.name, file.size, file.stamp
        self.identity = f"{file.size}"
        if file.local and file.size:
            with file.open() as stream:
                digest = xxhash.xxh3_64(stream.read(_SAMPLED_BYTES))
                stream.seek(max(0, file.size - _SAMPLED_BYTES))
                digest.update(stream.read())
            self.identity += f" {digest.hexdigest()}"
        if divisible and file.seekable and file.size:
            self.most_pieces = file.size

    def has_changed(self) -> bool:
        return self._file.has_changed()


class TextFile(FilePart):
    def passages(self, index: int, count: int) -> Iterator[Passage]:
        last = b"\n"
        for last in Decoder(self._file, self._config, index, count):
            yield Passage(last)
        if not last.endswith((b"\n", b"\r")):
            yield Passage(b"\n")


class JsonLinesFile(FilePart):
    def passages(self, index: int, count: int) -> Iterator[Passage]:
        column = self._column if count > 1 else None
        return row_passages(self._rows(index, count), self._config.column, self.name, column)

    @functools.cached_property
    def _column(self) -> str | None:
        """By the start of the file, so that all of its pieces read the same."""
        return column_of_rows(self._rows(0, 1), self._config.column, self.name)

    def _rows(self, index: int, count: int) -> Iterator[Any]:
        decoder = Decoder(self._file, self._config, index, count, whole_lines=True)
        may_be_one_array = ".json" in PurePath(self.name.lower()).suffixes
        for data in decoder:
            for number, line in enumerate(data.splitlines()):
                try:
                    row = self._parse(line.decode().strip())
                except UnicodeEncodeError:
                    raise HogBatchError(
                        f"{decoder.where(number)}: half of a surrogate pair is not valid Unicode. "
                        "Set data.errors=replace to replace it."
                    ) from None
                except (ValueError, RecursionError) as error:
                    raise HogBatchError(
                        f"{decoder.where(number)}: not valid JSON "
                        f"({getattr(error, 'msg', error)}). Put one JSON value on each line, or "
                        "set data.format=text."
                    ) from None
                yield from row if may_be_one_array and _holds_rows(row) else [row]

    def _parse(self, line: str) -> Any:
        row = json.loads(line or "null", strict=False)
        if "\\ud" in line or "\\uD" in line:
            text = json.dumps(row, ensure_ascii=False)
            if self._config.errors == "replace":
                return json.loads(re.sub(r"[\ud800-\udfff]", "\ufffd", text))
            text.encode()
        return row


def _holds_rows(value: Any) -> bool:
    """True of a whole corpus as json.dump writes it, and not of a list of tokens."""
    if not isinstance(value, list):
        return False
    rows = sum(isinstance(item, dict | list) or " " in str(item) for item in value)
    return 2 * rows > len(value)


class CsvFile(FilePart):
    def passages(self, index: int, count: int) -> Iterator[Passage]:
        return row_passages(self._cells(), None, self.name)

    def _lines(self) -> Iterator[str]:
        for data in Decoder(self._file, self._config, whole_lines=True):
            yield from io.StringIO(data.decode(), newline="")

    def _cells(self) -> Iterator[str]:
        lines, delimiter, skipped = self._lines(), self._config.delimiter, 0
        for header in lines:
            if header.lower().startswith("sep=") and len(header.rstrip("\r\n")) == 5:  # Excel's
                delimiter = delimiter or header[4]
            elif header.strip().strip(_DELIMITERS):
                break
            skipped += 1
        else:
            return
        quoting = csv.QUOTE_MINIMAL if self._config.quoted else csv.QUOTE_NONE
        csv.field_size_limit(2**31 - 1)
        reader = csv.reader(
            itertools.chain([header], lines),
            delimiter=delimiter or _guess_delimiter(header),
            quoting=quoting,  # type: ignore[arg-type]
            strict=True,
        )
        line = skipped + 1
        try:
            names = next(reader)
            # Not even a lone column is assumed: its name might be the first row of the text.
            at = names.index(choose_column(names, self._config.column, self.name, textual=()))
            line = skipped + reader.line_num + 1
            for row in reader:
                fits = at < len(row) and not "".join(row[len(names) :]).strip()
                if fits:
                    yield row[at]
                elif "".join(row).strip():
                    raise csv.Error(f"{len(row)} cells under a header of {len(names)}")
                line = skipped + reader.line_num + 1
        except csv.Error as error:
            raise HogBatchError(
                f"{self.name}, line {line}: {error}. Mend the row, or set data.delimiter, or set "
                "data.quoted=false if quotation marks are part of the text."
            ) from None


def _guess_delimiter(header: str) -> str:
    outside_quotes = "".join(header.split('"')[::2])
    best = max(_DELIMITERS, key=outside_quotes.count)
    return best if best in outside_quotes else "\0"  # one column: commas are part of the text
