"""The header of a CSV file, and what may stand above it."""

import csv
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from .._config import DataConfig
from .._console import log
from .._errors import HogBatchError

_DELIMITERS = ",;\t|"
_ONE_COLUMN = "\0"  # as the delimiter, so that commas are part of the text
_MOST_TITLE_LINES = 20


class Header(NamedTuple):
    names: list[str]
    delimiter: str
    lines: int
    """How many lines of the file come before the first row."""


def csv_reader(lines: Iterator[str], delimiter: str, quoted: bool) -> Any:
    csv.field_size_limit(2**31 - 1)
    quoting = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    return csv.reader(lines, delimiter=delimiter, quoting=quoting, strict=True)  # type: ignore[arg-type]


def bad_row(name: str, line: int, problem: object) -> HogBatchError:
    return HogBatchError(
        f"{name}, line {line}: {problem}. Mend the row, or set data.delimiter, or set "
        "data.quoted=false if quotation marks are part of the text."
    )


def _guess_delimiter(header: str) -> str:
    outside_quotes = "".join(header.split('"')[::2])
    best = max(_DELIMITERS, key=outside_quotes.count)
    return best if best in outside_quotes else _ONE_COLUMN


def _candidates(lines: Iterator[str], config: DataConfig, name: str) -> Iterator[Header]:
    """Each row that is not empty, read as if it were the header."""
    delimiter, number = config.delimiter, 0
    for line in lines:
        if line.lower().startswith("sep=") and len(line.rstrip("\r\n")) == 5:  # Excel's
            delimiter, number = delimiter or line[4], number + 1
        elif not line.strip().strip(_DELIMITERS):
            number += 1
        else:
            own_delimiter = delimiter or _guess_delimiter(line)
            reader = csv_reader(itertools.chain([line], lines), own_delimiter, config.quoted)
            try:
                names = next(reader)
            except csv.Error as error:
                raise bad_row(name, number + 1, error) from None
            number += reader.line_num
            yield Header(names, own_delimiter, number)


def _filled_cells(header: Header) -> int:
    return sum(bool(name.strip()) for name in header.names)


def _may_be_title(row: Header, header: Header) -> bool:
    return bool(row.names[0].strip()) and _filled_cells(row) < _filled_cells(header)


def find_header(
    lines: Iterator[str], config: DataConfig, name: str, check: Callable[[list[str]], object]
) -> Header | None:
    """None for an empty file. `check` raises unless the names have the columns that are needed."""
    above: list[Header] = []
    failure: HogBatchError | None = None
    try:
        for header in itertools.islice(_candidates(lines, config, name), _MOST_TITLE_LINES):
            try:
                check(header.names)
                break
            except HogBatchError as error:
                failure = failure or error
                above.append(header)
        else:
            header = None
    except HogBatchError as error:
        raise failure or error from None
    if not above:
        return header
    if header and all(_may_be_title(row, header) for row in above):
        log.info(f"{name}: the header is on line {header.lines}, and what is above is skipped.")
        return header
    # It might as well be a row, so the user must decide.
    header = header or next((row for row in above if _filled_cells(row) > 1), above[0])
    if header is above[0]:
        raise HogBatchError(str(failure))
    raise HogBatchError(
        f"{failure} If line {header.lines} is the header, with a title above it, remove the title "
        f"or name one of its columns: {', '.join(map(repr, header.names[:50]))[:500]}."
    )
