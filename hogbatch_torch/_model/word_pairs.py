"""Tables of two words and a rating. Their columns are chosen once, in whatever order they stand."""

import csv
import itertools
import math
import re

from .._errors import HogBatchError

Pair = tuple[str, str, float]

_RATING_NAME = re.compile(r"score|rating|sim|mean|human|gold|related", re.IGNORECASE)
_NO_RATING = re.compile(
    r"[-?.]*|[+-]?(nan|inf|infinity)|n/?a|null|none|#.+|.*\d[.,]\d+", re.IGNORECASE
)


def _number(text: str) -> float | None:
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _split(lines: list[str]) -> list[list[str]]:
    for delimiter in "\t;,":
        if 2 * sum(line.count(delimiter) >= 2 for line in lines) >= len(lines):
            rows = (next(csv.reader([line], delimiter=delimiter)) for line in lines)
            return [[cell.strip() for cell in row] for row in rows]
    return [line.split() for line in lines]


def _is_row_index(column: tuple[str, ...]) -> bool:
    is_whole = all(cell.isdecimal() and len(cell) < 19 for cell in column)
    return is_whole and all(int(b) == int(a) + 1 for a, b in itertools.pairwise(column))


def _choose_columns(header: list[str], rows: list[list[str]]) -> tuple[int, int, int] | None:
    """Where the two words and the rating stand."""
    cells = dict(enumerate(itertools.zip_longest(*rows, fillvalue="")))
    cells = {at: column for at, column in cells.items() if any(column)}
    names = dict(enumerate(header)) if len(header) >= len(cells) else {}
    values = {at: [_number(cell) for cell in column if cell] for at, column in cells.items()}
    numeric = [at for at, found in values.items() if 2 * found.count(None) <= len(found)]
    has_spare = len(cells) > 3 or max(map(len, rows), default=0) > max(3, max(cells, default=0) + 1)
    if 0 in numeric and (names.get(0) == "" or (has_spare and _is_row_index(cells[0]))):
        numeric.remove(0)
        del cells[0]
    textual = [at for at in cells if at not in numeric]
    if not numeric or len(cells) < 3:
        return None

    def likeness(at: int) -> tuple[bool, ...]:
        is_named = bool(_RATING_NAME.search(names.get(at, "")))
        has_fractions = any(value is not None and value % 1 for value in values[at])
        follows_words = sum(other < at for other in (textual if len(textual) > 1 else cells)) >= 2
        return is_named, None not in values[at], has_fractions, follows_words

    rating = max(numeric, key=likeness)
    words = textual if len(textual) > 1 else [at for at in cells if at != rating]
    return words[0], words[1], rating


def _pick(row: list[str], columns: tuple[int, int, int]) -> list[str]:
    return [row[at] if at < len(row) else "" for at in columns]


def _is_unrated_pair(row: list[str], columns: tuple[int, int, int]) -> bool:
    """Like a header, it has no number. R's header is one cell short, but lacks no rating."""
    first, second, cell = _pick(row, columns)
    return 0 in columns and bool(first and second and _NO_RATING.fullmatch(cell))


def _is_header(row: list[str], columns: tuple[int, int, int]) -> bool:
    is_named = all(_pick(row, columns)) and all(_number(cell) is None for cell in row)
    return is_named and not _NO_RATING.fullmatch(_pick(row, columns)[2])


def parse_pairs(lines: list[tuple[str, str]], name: str) -> list[Pair]:
    """`lines` are (where, text)."""
    rows = _split([text for _, text in lines])
    has_header = bool(rows) and (not rows[0][0] or all(_number(cell) is None for cell in rows[0]))
    header = rows[0] if has_header else []
    columns = _choose_columns(header, rows[has_header:])
    if columns is None:
        raise HogBatchError(f"{name} has no lines of two words and a number.")
    has_header = has_header and not _is_unrated_pair(header, columns)
    pairs: list[Pair] = []
    for (where, text), row in list(zip(lines, rows, strict=True))[has_header:]:
        first, second, cell = _pick(row, columns)
        if has_header and not pairs and _is_header(row, columns):
            raise HogBatchError(
                f"{where}: {text!r:.80} looks like a header, with a title or another line above "
                "it. Remove what is above it, or begin those lines with #."
            )
        if not first or not second or (rating := _number(cell)) is None:
            raise HogBatchError(
                f"{where}: expected two words and a number, got {text!r:.80}. Mend or remove the "
                "line."
            )
        pairs.append((first, second, rating))
    return pairs
