"""CSV and TSV files."""

import ast
import contextlib
import csv
import io
import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

from .._errors import HogBatchError
from .._files.decoding import Decoder
from .._vocabulary.passage import Passage
from .rows import choose_column, row_passages
from .text_files import FilePart

_DELIMITERS = ",;\t|"
_CELLS_TO_JUDGE_BY = 100
_ITEM = re.compile(r"""'(?:[^'\\\n]|\\.)*+'|"(?:[^"\\\n]|\\.)*+"|-?\d{1,20}+""")
# A list or a tuple as Python, NumPy or JSON writes it.
_LIST = re.compile(rf"\s*+[\[(]\s*+(?:(?:{_ITEM.pattern})(?:[,\s]++|(?=[\])])))*+[\])]\s*+")


def _item(text: str) -> str | int:
    if text[0] not in "'\"":
        return int(text)
    if "\\" in text:
        for parse in (json.loads, ast.literal_eval):
            with contextlib.suppress(ValueError, SyntaxError):
                return str(parse(text))
    return text[1:-1]


class CsvFile(FilePart):
    def passages(self, index: int, count: int) -> Iterator[Passage]:
        return row_passages(self._sentences(), None, self.name)

    def _lines(self) -> Iterator[str]:
        for data in Decoder(self._file, self._config, whole_lines=True):
            yield from (
                line.removeprefix("\ufeff") for line in io.StringIO(data.decode(), newline="")
            )

    def _sentences(self) -> Iterator[Any]:
        """Cells are text, unless the first are all lists, as a data frame writes its tokens."""
        cells = self._cells()
        first = list(itertools.islice(cells, _CELLS_TO_JUDGE_BY))
        filled = [cell for _, cell in first if cell.strip()]
        has_lists = self._config.edition > 1 and bool(filled) and all(map(_LIST.fullmatch, filled))
        for line, cell in itertools.chain(first, cells):
            if not has_lists:
                yield cell
            elif _LIST.fullmatch(cell):
                yield [_item(text) for text in _ITEM.findall(cell)]
            elif cell.strip():
                raise HogBatchError(
                    f"{self.name}, line {line}: the column holds lists of tokens, but {cell!r:.60} "
                    "is no whole one. Mend it, or save the table as Parquet."
                )

    def _cells(self) -> Iterator[tuple[int, str]]:
        """Each cell of the column, with its line."""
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
                    yield line, row[at]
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
