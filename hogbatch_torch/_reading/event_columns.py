"""The columns of an event log: their types, their missing cells, and their distinct values."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._console import log
from .._errors import HogBatchError

# What databases, R, pandas and spreadsheets write for a missing value.
_MISSING = ["NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "nan", "NaN", "NaT", "<NA>", r"\N"]


class Coded(NamedTuple):
    """A column as its distinct values, and each row's place among them, or -1 if it is missing."""

    values: pa.Array
    codes: np.ndarray

    def without(self, is_missing: pa.Array) -> "Coded":
        is_kept = ~np.asarray(is_missing)
        if is_kept.all():
            return self
        places = np.append(np.where(is_kept, is_kept.cumsum() - 1, -1), -1).astype(np.int32)
        return Coded(self.values.filter(is_kept), places[self.codes])


def is_text(type_: pa.DataType) -> bool:
    return pa.types.is_large_string(type_)


def _plain_floats(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Whole ones as integers, since pandas stores ids as floats once one is missing."""
    column = pc.if_else(pc.is_nan(column), None, column)
    is_exact = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2.0**53))
    return column.cast(pa.int64()) if pc.all(is_exact).as_py() else column


def plain_column(column: pa.ChunkedArray, where: str) -> pa.ChunkedArray:
    """In one of few types, so that the tables of several files can be joined."""
    if pa.types.is_dictionary(column.type):
        values = (plain_column(pa.chunked_array([c.dictionary]), where) for c in column.chunks)
        chunks = [some.take(c.indices) for some, c in zip(values, column.chunks, strict=True)]
        return joined_columns(chunks) if chunks else pa.chunked_array([], pa.null())
    if pa.types.is_nested(column.type):
        raise HogBatchError(
            f"{where} holds values of type {column.type}, and an event has one value in each "
            "column. If each row is a whole session, leave data.group_by out."
        )
    if pa.types.is_floating(column.type):
        return _plain_floats(column.cast(pa.float64()))
    if pa.types.is_decimal(column.type) or isinstance(column.type, pa.BaseExtensionType):
        return pa.chunked_array(
            [[None if cell is None else str(cell) for cell in column.to_pylist()]],
            pa.large_string(),
        )
    has_text = any(word in str(column.type) for word in ("string", "binary"))
    try:
        return column.cast(pa.large_string()) if has_text else column
    except pa.ArrowInvalid:
        raise HogBatchError(f"{where} holds bytes that are not UTF-8. Decode them first.") from None


def joined_columns(columns: list[pa.ChunkedArray]) -> pa.ChunkedArray:
    tables = [pa.table({"cells": column}) for column in columns]
    try:
        return pa.concat_tables(tables, promote_options="permissive")["cells"]
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # numbers in one file, and text in another
        return joined_columns([column.cast(pa.large_string()) for column in columns])


def _coded(column: pa.ChunkedArray) -> Coded:
    if column.null_count == len(column):
        return Coded(pa.array([], pa.large_string()), np.full(len(column), -1, np.int32))
    chunks = pc.dictionary_encode(column).chunks
    codes = np.concatenate([np.asarray(chunk.indices.fill_null(-1)) for chunk in chunks])
    coded = Coded(chunks[-1].dictionary, codes)
    if not is_text(column.type):
        return coded
    return coded.without(pc.equal(pc.utf8_trim_whitespace(coded.values), ""))


def coded_ids(column: pa.ChunkedArray, where: str) -> Coded:
    values, _ = coded = _coded(column)
    if pa.types.is_floating(values.type) and (abs(np.asarray(values)) >= 2**53).any():
        raise HogBatchError(f"{where} holds floats too large to be exact. Give ids as strings.")
    return _text_ids(coded, where) if is_text(values.type) else coded


def _text_ids(coded: Coded, where: str) -> Coded:
    """Among numbers, a mark such as NULL is a missing id. Among names, it may be a name."""
    is_marker = pc.is_in(coded.values, pa.array(_MISSING))
    rest = coded.without(is_marker)
    is_number = np.asarray(pc.match_substring_regex(rest.values, r"^-?\d+(\.0)?$"))
    if is_number.all():
        whole = pc.dictionary_encode(pc.replace_substring(rest.values, ".0", ""))
        return Coded(whole.dictionary, np.append(whole.indices, np.int32(-1))[rest.codes])
    odd = (
        rest.values.filter(~is_number) if is_number.mean() > 0.5 else coded.values.filter(is_marker)
    )
    if len(odd):
        log.warning(
            f"{where}: {odd[0].as_py()!r:.60} is taken as an id like any other. If it is none, "
            "mend those cells, or leave them empty."
        )
    return coded


def without_total(ids: Coded) -> Coded:
    """Spreadsheets end a table with a row of sums, which has this word for its first cell."""
    last = ids.codes[-1]
    name = str(ids.values[last].as_py()) if last >= 0 else ""
    if not re.fullmatch(r"(?i)(grand )?totals?:?|sum", name) or (ids.codes == last).sum() > 1:
        return ids
    return ids.without(np.arange(len(ids.values)) == last)


def trimmed_times(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """A column of text, with null where a cell is missing."""
    column = pc.utf8_trim_whitespace(column)
    return pc.if_else(pc.is_in(column, pa.array(["", *_MISSING])), None, column)


def sort_places(values: pa.Array) -> np.ndarray:
    """Short ids first, so that numbers stand in one order whether or not they are text."""
    texts = values.cast(pa.large_string())
    keys = pa.table({"length": pc.binary_length(texts), "text": texts})
    order = pc.sort_indices(keys, [("length", "ascending"), ("text", "ascending")])
    return np.asarray(order).argsort().astype(np.int32)
