"""JSON Lines, and JSON whose values span lines or fill one."""

import functools
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

from .._errors import HogBatchError
from .._files.decoding import Decoder
from .._files.separators import Separators
from .._vocabulary.passage import Passage
from .rows import column_of_rows, row_passages
from .text_files import FilePart

# A piece that ends with one of these ends within no number and no escape.
_JSON = Separators((b"\n",), (b" ", b","))
_SPACE = re.compile(r"[ \t\r\n\ufeff]*")
_ITEMS_TO_JUDGE_BY = 1000
_BYTES_TO_FIND_COLUMN = 1 << 15
_CHARACTERS_PER_GUESS = 1 << 16
_DECODER = json.JSONDecoder(strict=False)


def _holds_rows(items: list[Any]) -> bool:
    """True of a whole corpus as json.dump writes it, and not of a list of tokens."""
    rows = sum(isinstance(item, dict | list) or " " in str(item) for item in items)
    return 2 * rows > len(items)


def _valid_unicode(value: Any, source: str, errors: str) -> Any:
    """`source` is the value's JSON, whose escapes may leave half of a surrogate pair."""
    if "\\ud" in source or "\\uD" in source:
        text = json.dumps(value, ensure_ascii=False)
        if errors == "replace":
            return json.loads(re.sub(r"[\ud800-\udfff]", "\ufffd", text))
        text.encode()
    return value


def _not_json(where: str, error: Exception) -> HogBatchError:
    if isinstance(error, UnicodeEncodeError):
        return HogBatchError(
            f"{where}: half of a surrogate pair is not valid Unicode. Set data.errors=replace to "
            "replace it."
        )
    return HogBatchError(
        f"{where}: not valid JSON ({getattr(error, 'msg', error)}). Mend it, or fetch the file "
        "again. It must be one array of rows, or one row after another."
    )


class JsonLinesFile(FilePart):
    def passages(self, index: int, count: int) -> Iterator[Passage]:
        column = self._column if count > 1 else None
        decoder = Decoder(self._file, self._config, index, count, whole_lines=True)
        return row_passages(self._rows(decoder), self._config.column, self.name, column)

    @functools.cached_property
    def _column(self) -> str | None:
        """By the start of the file, so that all of its pieces read the same."""
        start = Decoder(
            self._file, self._config, whole_lines=True, piece_bytes=_BYTES_TO_FIND_COLUMN
        )
        return column_of_rows(self._rows(start), self._config.column, self.name)

    def _rows(self, decoder: Decoder) -> Iterator[Any]:
        may_be_one_array = ".json" in PurePath(self.name.lower()).suffixes
        for data in decoder:
            for number, raw in enumerate(data.splitlines()):
                line = raw.decode().removeprefix("\ufeff").strip()
                try:
                    row = _valid_unicode(_DECODER.decode(line or "null"), line, self._config.errors)
                except (ValueError, RecursionError) as error:
                    raise _not_json(decoder.where(number), error) from None
                is_corpus = may_be_one_array and isinstance(row, list) and _holds_rows(row)
                yield from row if is_corpus else [row]


class _Cursor:
    """A place in a stream of JSON, which holds little more than the value at hand."""

    def __init__(self, pieces: Iterator[bytes], errors: str) -> None:
        self._pieces, self._errors = pieces, errors
        self._text, self._at, self._lines_before = "", 0, 0
        self._guess_again_at = 0

    def line(self, error: Exception) -> int:
        return self._lines_before + self._text.count("\n", 0, getattr(error, "pos", self._at)) + 1

    def peek(self) -> str:
        """The next character that is no space, or nothing at the end."""
        while True:
            space = _SPACE.match(self._text, self._at)
            assert space is not None
            self._at = space.end()
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def take(self, expected: str) -> str:
        if not (found := self.peek()) or found not in expected:
            raise ValueError(f"Expecting {' or '.join(expected)}")
        self._at += 1
        return found

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                is_cut = error.pos >= len(self._text) or error.msg.startswith("Unterminated")
                if is_cut and self._read_more():
                    continue
                raise
            value = _valid_unicode(value, self._text[self._at : end], self._errors)
            self._at = end
            return value

    def items(self) -> Iterator[Any]:
        self.take("[")
        if self.peek() == "]":
            self.take("]")
            return
        yield self.value()
        while self.take(",]") == ",":
            yield from self._many_items() or [self.value()]

    def _many_items(self) -> list[Any]:
        """Up to a likely end of an item, in one call. If that parses, the guess was right."""
        if self._at < self._guess_again_at:
            return []
        self._guess_again_at = self._at + _CHARACTERS_PER_GUESS
        closing = {"{": "},", "[": "],"}.get(self.peek(), '",')
        end = self._text.rfind(closing, self._at, self._guess_again_at) + 1
        source = self._text[self._at : end]
        try:
            items = _valid_unicode(_DECODER.decode(f"[{source}]"), source, self._errors)
        except (ValueError, RecursionError):
            return []
        if items:
            self._at = self._guess_again_at = end
        return list(items)

    def _read_more(self) -> bool:
        """At least doubles what is left, so that a long value is parsed only a few times."""
        more, wanted = bytearray(), len(self._text) - self._at
        while len(more) <= wanted and (piece := next(self._pieces, None)) is not None:
            more += piece
        if more:
            self._lines_before += self._text.count("\n", 0, self._at)
            self._text, self._at = self._text[self._at :] + more.decode(), 0
            self._guess_again_at = 0
        return bool(more)


class JsonFile(FilePart):
    """Cannot be divided, since a line need not start a row."""

    def passages(self, index: int, count: int) -> Iterator[Passage]:
        return row_passages(self._rows(), self._config.column, self.name)

    def _rows(self) -> Iterator[Any]:
        pieces = iter(Decoder(self._file, self._config, separators=_JSON))
        cursor = _Cursor(pieces, self._config.errors)
        try:
            while opening := cursor.peek():
                if opening != "[":
                    yield cursor.value()
                    continue
                items = cursor.items()
                first = list(itertools.islice(items, _ITEMS_TO_JUDGE_BY))
                yield from (
                    itertools.chain(first, items) if _holds_rows(first) else [[*first, *items]]
                )
        except HogBatchError:
            raise
        except (ValueError, RecursionError) as error:
            raise _not_json(f"{self.name}, line {cursor.line(error)}", error) from None
