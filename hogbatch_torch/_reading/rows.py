"""From rows (strings, token lists, id lists, or dicts that hold them) to passages."""

import contextlib
import copy
import datetime
import itertools
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from .._console import log, without_secrets
from .._errors import HogBatchError
from .._files import separators as cutting
from .._files.separators import TEXT, TOKEN_END, TOKENS, recut
from .._vocabulary.passage import Kind, Passage
from .part import ChooseColumns, Columns
from .retrying import failure, is_from_network

BATCH_ROWS = 4096
LOG_ADVICE = (
    "If each row is one event, set data.column to the item, data.group_by to the user or session, "
    "and data.order_by to the time."
)
_ROWS_TO_FIND_COLUMN = 500
_MOST_WORDS_IN_A_NAME = 4
_READY = (str, bytes, list)
_END: Any = object()

OnMissing = Callable[[str, str, int], None]


@contextlib.contextmanager
def arrow_errors(name: str) -> Iterator[None]:
    try:
        yield
    except HogBatchError:
        raise
    except Exception as error:
        if is_from_network(error):
            raise failure(name, error) from None
        if not isinstance(error, OSError | pa.ArrowException):
            raise
        raise HogBatchError(
            without_secrets(f"Cannot read {name}: {error}. Check it, or fetch it again.")
        ) from None


def _matching(names: Sequence[str], wanted: str) -> list[str]:
    exact = [name for name in names if name == wanted]
    return exact or [name for name in names if str(name).strip().lower() == wanted.lower()]


def _looks_like_a_log(names: Sequence[str]) -> bool:
    sessions = re.compile(r"user|session|visit|customer|client|member|order|basket|cart|^[us]id$")
    items = re.compile(
        r"item|product|sku|asin|track|song|artist|movie|video|page|url|article|^[ip]id$"
    )
    return all(any(kind.search(str(name).lower()) for name in names) for kind in (sessions, items))


def choose_column(
    names: Sequence[str],
    wanted: str | None,
    where: str,
    textual: Collection[str] | None = None,
    *,
    key: str = "column",
    holding: str = "text",
) -> str:
    """The wanted column in any letter case; or else `text`, or the only one that can be text."""
    found = _matching(names, wanted or holding)
    if not found and not wanted:
        found = list(names if textual is None else textual)
    if len(found) == 1:
        return found[0]
    problem = f"cannot tell which column holds the {holding}"
    if wanted:
        problem = f"column {wanted!r} is {'ambiguous' if found else 'missing'}"
    listed = ", ".join(repr(name)[:60] for name in names[:50])
    wants_text = key == "column" and holding == "text"
    advice = f" {LOG_ADVICE}" if wants_text and _looks_like_a_log(names) else ""
    if any(len(str(name).split()) > _MOST_WORDS_IN_A_NAME for name in names):
        advice += " If these are cells of the first row, add a header that names the columns."
    raise HogBatchError(f"{where}: {problem}. Set data.{key} to one of: {listed}.{advice}")


def _is_string(type_: pa.DataType) -> bool:
    return any(word in str(type_) for word in ("string", "binary")) and not type_.num_fields


def _is_list(type_: pa.DataType) -> bool:
    return "list" in str(type_).partition("<")[0]


def column_of_schema(schema: pa.Schema, wanted: str | None, where: str) -> str:
    textual = [field.name for field in schema if _is_string(field.type) or _is_list(field.type)]
    return choose_column(schema.names, wanted, where, textual)


def _join(values: pa.Array, lengths: Any, separator: bytes) -> pa.Array:
    import pyarrow.compute as pc

    offsets = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
    lists = pa.LargeListArray.from_arrays(offsets, values.cast(pa.large_binary()).fill_null(b""))
    return pc.binary_join(lists, pa.scalar(separator, pa.large_binary()))


def _as_strings(values: pa.Array, where: str) -> pa.Array:
    try:
        strings = values.cast(pa.large_string())
        strings.validate(full=True)
    except pa.ArrowInvalid:
        raise HogBatchError(f"{where} holds bytes that are not UTF-8. Decode them first.") from None
    return strings


def column_passages(column: pa.Array | pa.ChunkedArray, where: str) -> Iterator[Passage]:
    """Each cell is a sentence, or several if it has line ends. Null cells are empty."""
    if isinstance(column, pa.ChunkedArray):
        for chunk in column.chunks:
            yield from column_passages(chunk, where)
        return
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if column.null_count == len(column):
        return
    if _is_string(column.type):
        yield from _line_passages(_as_strings(column, where), "text", where)
    elif _is_list(column.type) and pa.types.is_null(column.type.value_type):
        return
    elif _is_list(column.type) and (
        pa.types.is_integer(column.type.value_type) or _is_string(column.type.value_type)
    ):
        tokens, lengths = column.flatten(), column.value_lengths().fill_null(0).to_numpy()
        if _is_string(tokens.type) and _are_wrapped_sentences(_as_strings(tokens, where), lengths):
            yield from _line_passages(tokens, "text", where)
        else:
            yield from token_passages(tokens, lengths, where)
    else:
        raise HogBatchError(
            f"{where} holds values of type {column.type}. Give strings, lists of strings or "
            f"lists of integers, or set data.column to a column that has them. {LOG_ADVICE}"
        )


def token_passages(tokens: pa.Array, lengths: np.ndarray, where: str) -> Iterator[Passage]:
    """Of sentences that have these numbers of tokens."""
    kind: Kind = "integers" if pa.types.is_integer(tokens.type) else "tokens"
    return _line_passages(_join(_as_strings(tokens, where), lengths, TOKEN_END), kind, where)


def _line_passages(lines: pa.Array, kind: Kind, where: str) -> Iterator[Passage]:
    end = (TEXT if kind == "text" else TOKENS).line_ends[0]
    data = _join(lines, [len(lines)], end)[0].as_buffer()
    return cut_into_passages(b"".join([data, end]), kind, where)


def cut_into_passages(data: bytes, kind: Kind, where: str) -> Iterator[Passage]:
    step = cutting.PASSAGE_BYTES
    pieces = (data[start : start + step] for start in range(0, len(data), step))
    return (Passage(p, kind) for p in recut(pieces, where, TEXT if kind == "text" else TOKENS))


def _are_wrapped_sentences(tokens: pa.Array, lengths: np.ndarray) -> bool:
    """True of [["a b c"], ["d e"]]. As token lists, these would give nothing to train on."""
    import pyarrow.compute as pc

    if lengths.max() != 1 or len(tokens) < 2:
        return False
    return bool(pc.mean(pc.match_substring(tokens, " ").fill_null(False)).as_py() > 0.5)


def _to_array(cells: list[Any], where: str) -> pa.Array:
    try:
        try:
            return pa.array(cells, from_pandas=True)
        except OverflowError:
            return pa.array(cells, pa.large_list(pa.uint64()))
    except (pa.ArrowException, OverflowError, UnicodeError, TypeError) as error:
        raise HogBatchError(
            f"{where}: cannot read these rows ({error}). Give valid Unicode strings, lists of "
            "them, or lists of 64-bit integers."
        ) from None


def _is_null(cell: Any) -> bool:
    is_nan = isinstance(cell, float) and math.isnan(cell)
    return cell is None or is_nan or type(cell).__name__ == "NAType"


def column_of_rows(rows: Iterable[Any], wanted: str | None, where: str) -> str | None:
    """Judged by many rows, because a writer may leave a null cell out of any one."""
    sample = [
        row for row in itertools.islice(rows, _ROWS_TO_FIND_COLUMN) if isinstance(row, Mapping)
    ]
    names = list({key: None for row in sample for key in row})
    textual = {
        key
        for row in sample
        for key, cell in row.items()
        if isinstance(cell, Iterable)
        and not isinstance(cell, Mapping)
        and getattr(cell, "ndim", 1) > 0
    }
    if len(spellings := _matching(names, wanted or "text")) > 1 and not any(
        spellings[0] in row and spellings[1] in row for row in sample
    ):
        return spellings[0]  # one column, whose letter case varies
    return choose_column(names, wanted, where, textual) if sample else None


def column_of_cells(cells: Any) -> pa.ChunkedArray:
    """Cells of mixed types become text."""
    try:
        column = pa.array(cells, from_pandas=True)
        if pa.types.is_date(column.type) and any(isinstance(c, datetime.datetime) for c in cells):
            raise TypeError("Arrow would drop the times of day")
    except (pa.ArrowException, OverflowError, TypeError):
        column = pa.array([None if _is_null(cell) else str(cell) for cell in cells])
    return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])


def columns_of_rows(rows: Iterable[Any], choose: ChooseColumns, where: str) -> Iterator[Columns]:
    """A row may leave a cell out, or spell its name in another letter case."""
    rows, names = (row for row in rows if not _is_null(row)), None
    while some := [copy.copy(row) for row in itertools.islice(rows, 16 * BATCH_ROWS)]:
        if odd := [row for row in some if not isinstance(row, Mapping)]:
            raise HogBatchError(
                f"{where} holds {odd[0]!r:.60}, and data.group_by needs rows with named cells. "
                "Give a table, or a dict for each event."
            )
        keys = list(dict.fromkeys(itertools.chain.from_iterable(some)))
        names = names or choose(keys)
        columns = []
        for name in names:
            cells = [row.get(name) for row in some]
            for other in (key for key in keys if key != name and _matching([key], name)):
                cells = [
                    row.get(other) if cell is None else cell
                    for row, cell in zip(some, cells, strict=True)
                ]
            columns.append(column_of_cells(cells))
        yield Columns(columns)


def warn_of_missing_cells(where: str, column: str, rows: int) -> None:
    log.warning(f"{where}: {rows:,} rows have no {column!r}, and count as empty.")


def _cells(
    rows: Iterable[Any], wanted: str | None, where: str, column: str | None, on_missing: OnMissing
) -> Iterator[Any]:
    missing, rows = 0, iter(rows)
    while (row := next(rows, _END)) is not _END:
        if isinstance(row, Mapping):
            if column is None:
                row = dict(row)
                ahead = list(map(copy.copy, itertools.islice(rows, _ROWS_TO_FIND_COLUMN)))
                column = column_of_rows([row, *ahead], wanted, where)
                rows = itertools.chain(ahead, rows)
            keys = [column] if column in row else _matching(list(row), str(column))
            missing += not keys
            row = row[keys[0]] if keys else None
        if isinstance(row, _READY):
            yield row
        elif isinstance(row, Iterable) and not isinstance(row, Mapping):
            yield row.tolist() if hasattr(row, "tolist") else list(row)
        elif not _is_null(row):
            raise HogBatchError(
                f"{where} holds {row!r:.60}, where a string or a list of tokens should be. Give "
                f"one of those per sentence. {LOG_ADVICE}"
            )
    if missing:
        on_missing(where, str(column), missing)


def row_passages(
    rows: Iterable[Any],
    wanted: str | None,
    where: str,
    column: str | None = None,
    on_missing: OnMissing = warn_of_missing_cells,
) -> Iterator[Passage]:
    """Of dict rows, `column` is read if it is known, and otherwise the one that suits `wanted`."""
    batch: list[Any] = []
    size = 0
    for cell in _cells(rows, wanted, where, column, on_missing):
        is_list = isinstance(cell, list)
        if batch and (size >= cutting.PASSAGE_BYTES // 4 or is_list != isinstance(batch[0], list)):
            yield from column_passages(_to_array(batch, where), where)
            batch, size = [], 0
        # A copy, because a generator may hand out one list again and again.
        batch.append(cell[:])
        size += 8 + len(cell) * (6 if is_list else 1)
    if batch:
        yield from column_passages(_to_array(batch, where), where)
