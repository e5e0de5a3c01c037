"""Makes a column of numbers or times sortable, also where they are spelt as text.

The whole column decides what a spelling means. Where it leaves two meanings open, that is an error.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_GROUPED_BY_COMMAS = r"^[-+]?(\d+|\d{1,3}(,\d{3})+)(\.\d+)?$"
_GROUPED_BY_POINTS = r"^[-+]?(\d+|\d{1,3}(\.\d{3})+)(,\d+)?$"
_NUMBER = r"^[-+]?\d+([.,]\d+)?$"
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z]*"
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?P<first>\d{{1,4}}|{_MONTH})(?P<mark>[-/. ]) ?(?P<second>\d{{1,2}}|{_MONTH})[-/., ] ?"
    r"(?P<third>\d{1,4})"
)
_TIME = (
    r"(?P<hours>\d{1,2}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-6]\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?"
)
_DATE_AND_TIME = rf"^(?:{_DATE})?(?:(?P<joint>^|[t_:]|,? +)(?:{_TIME}))?$"
_TEXTS_AT_ONCE = 1 << 18
_REMEDY = "Write numbers plainly, or times as 2024-01-31 13:45:00."


class Unsortable(Exception):
    """Its arguments are a text of the column, and what is wrong with it."""


def _refuse(texts: pa.Array, is_bad: np.ndarray, problem: str) -> None:
    if is_bad.any():
        raise Unsortable(texts[int(is_bad.argmax())].as_py(), f"{problem}. {_REMEDY}")


def _matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(texts, pattern))


def _cast(texts: pa.Array, *types: pa.DataType) -> np.ndarray | None:
    for type_ in types:
        with contextlib.suppress(pa.ArrowInvalid):
            texts[:100].cast(type_)  # to fail on all would take long
            return np.asarray(texts.cast(type_))
    return None


def _as_numbers(texts: pa.Array) -> np.ndarray | None:
    """None if any text is no number."""
    number_types = pa.int64(), pa.uint64(), pa.float64()
    if (numbers := _cast(texts, *number_types)) is not None:
        return None if numbers.dtype.kind == "f" and np.isnan(numbers).any() else numbers
    if not _matches(texts[:100], r"^[-+]?\d[^:/-]*$").all():
        return None
    # Spaces and apostrophes only ever group digits.
    given = texts
    texts = pc.replace_substring_regex(texts, r"(\d)[ '\x{a0}\x{202f}\x{2019}](\d\d\d)", r"\1\2")
    texts = pc.replace_substring_regex(texts, r"[ '\x{a0}\x{202f}\x{2019}](\d\d\d\b)|^\+", r"\1")
    by_commas, by_points = (
        _matches(texts, p).all() for p in (_GROUPED_BY_COMMAS, _GROUPED_BY_POINTS)
    )
    if by_commas and by_points:
        _refuse(given, _matches(texts, ","), "is ambiguous: its comma may be a decimal one or not")
    if by_commas:
        return _cast(pc.replace_substring(texts, ",", ""), *number_types)
    texts = pc.replace_substring(pc.replace_substring(texts, ".", ""), ",", ".")
    return _cast(texts, *number_types) if by_points else None


class _Fields(NamedTuple):
    """Of dates and times. Those of a date are in the order in which they are written."""

    date: np.ndarray
    """3 x N. The name of a month is minus its number, and no date is zeros."""
    digits: np.ndarray
    has_dashes: np.ndarray
    nanoseconds: np.ndarray
    """Since midnight in UTC, or in the one zone of all the times."""
    has_zone: np.ndarray


def _integers(texts: pa.Array) -> np.ndarray:
    """Zero for an empty text, and minus its number for the name of a month."""
    months = pc.index_in(pc.utf8_slice_codeunits(texts, 0, 3), pa.array(_MONTHS)).fill_null(-1)
    digits = pc.utf8_lpad(pc.if_else(pc.ascii_is_decimal(texts), texts, ""), 1, "0")
    return np.asarray(digits.cast(pa.int64())) - (np.asarray(months) + 1)


def _fields(texts: pa.Array) -> _Fields:
    plain = pc.replace_substring(pc.ascii_lower(texts), "\u202f", " ")
    found = pc.extract_regex(plain, _DATE_AND_TIME)
    _refuse(texts, np.asarray(found.is_null()), "is no number and no time")
    date = [found.field(name) for name in ("first", "second", "third")]
    is_hour = _matches(found.field("joint"), ":") & ~_matches(date[2], r"\d{4}")
    _refuse(texts, is_hour, "has no year")
    hours, half = _integers(found.field("hours")), found.field("half")
    _refuse(texts, hours > np.where(_matches(half, "m"), 12, 24), "is no time of day")
    hours = np.where(_matches(half, "m"), hours % 12 + 12 * _matches(half, "p"), hours)
    zone = pc.replace_substring(found.field("zone"), ":", "")
    offset = _integers(pc.utf8_rpad(pc.utf8_slice_codeunits(zone, 1), 4, "0"))
    offset = (offset // 100 * 60 + offset % 100) * np.where(_matches(zone, "-"), -1, 1)
    minutes = hours * 60 + _integers(found.field("minutes")) - offset
    fraction = pc.utf8_slice_codeunits(pc.utf8_rpad(found.field("fraction"), 9, "0"), 0, 9)
    return _Fields(
        np.stack([_integers(field) for field in date]).astype(np.int16),
        np.stack([pc.binary_length(field) for field in date]).astype(np.int8),
        _matches(found.field("mark"), "-"),
        (minutes * 60 + _integers(found.field("seconds"))) * 10**9 + _integers(fraction),
        _matches(zone, "."),
    )


def _days(texts: pa.Array, fields: _Fields) -> np.ndarray:
    """Since 1970."""
    (first, second, third), digits = fields.date.astype(np.int64), fields.digits
    has_year_first = (first > 0) & (digits[0] == 4)
    is_open = ~has_year_first & (first > 0) & (second > 0)
    has_short_year = ~has_year_first & (digits[2] < 4)
    # Of 24/01/31, either end may be the year, unless the last one changes less often, as years do.
    could_be_year_first = (second <= 12).all() and ((third >= 1) & (third <= 31)).all()
    is_in_doubt = could_be_year_first and len(np.unique(third)) >= max(2, len(np.unique(first)))
    is_bad = is_open & has_short_year & (fields.has_dashes | is_in_doubt)
    _refuse(texts, is_bad, "is ambiguous: either end may be the year")
    is_day_first, is_month_first = (is_open & (field > 12) for field in (first, second))
    if is_day_first.any():
        other = texts[int(is_day_first.argmax())].as_py()
        _refuse(texts, is_month_first, f"has its month first, and {other!r} its day")
    elif not is_month_first.any():
        _refuse(
            texts,
            is_open & (first != second),
            "is ambiguous: no date in the column shows whether the day or the month comes first",
        )
    has_month_first = (first < 0) | (is_open & is_month_first.any())
    year = np.where(has_year_first, first, third)
    year += has_short_year * np.where(year < 69, 2000, 1900)
    month = abs(np.where(has_month_first, first, second))
    day = np.select([has_year_first, has_month_first], [third, second], first)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    is_real = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    _refuse(texts, ~is_real, "is no date")
    return days.astype(np.int64)


def _as_times(texts: pa.Array) -> np.ndarray:
    """Numbers that sort as the times do."""
    parts = [
        _fields(texts[at : at + _TEXTS_AT_ONCE]) for at in range(0, len(texts), _TEXTS_AT_ONCE)
    ]
    fields = _Fields(*(np.concatenate(arrays, -1) for arrays in zip(*parts, strict=True)))
    if fields.has_zone.any():
        _refuse(texts, ~fields.has_zone, "has no time zone, and other times have one")
    if not (has_date := fields.digits[0] > 0).any():
        return fields.nanoseconds
    _refuse(texts, ~has_date, "has no date, and other times have one")
    # In microseconds, since nanoseconds would overflow at a date such as 9999-12-31.
    return _days(texts, fields) * 86_400 * 10**6 + fields.nanoseconds // 1000


def _keys_of_distinct(texts: pa.Array) -> np.ndarray:
    if (numbers := _as_numbers(texts)) is not None:
        return numbers
    if _matches(texts[:_TEXTS_AT_ONCE], _NUMBER).mean() > 0.5:
        _refuse(texts, ~_matches(texts, _NUMBER), "is no number, as the others are")
    return _as_times(texts)


def sort_keys(texts: pa.ChunkedArray) -> np.ndarray:
    """For texts that are all numbers or all times."""
    keys = _cast(texts, pa.int64(), pa.timestamp("ns"), pa.timestamp("ns", "UTC"))
    if keys is not None:
        return keys.astype(np.int64, copy=False)
    distinct = pc.dictionary_encode(texts).combine_chunks()
    return _keys_of_distinct(distinct.dictionary)[np.asarray(distinct.indices)]
