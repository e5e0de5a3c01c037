"""word2vec's text format, which gensim, fastText (.vec) and GloVe also write."""

import itertools
import re
import sys
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ..._errors import HogBatchError
from ..._files.decoding import Decoder, opened
from ..._files.file import File
from ..._machine import require_memory
from ..._vocabulary.arrays import binary_array, numbers_of
from ..contents import Contents
from .readers import BAD_BYTES_REMEDY, ReadOptions, contents_of_vectors
from .word2vec import BYTES_PER_WORD, Header, check_header, find_header, write_rows, wrong_count
from .writers import Export, decimal_rows

_NUMBER = re.compile(rb"[-+]?(\d++\.?+\d*+|\.\d++)([eE][-+]?\d++)?")
_PIECE_BYTES = 1 << 18  # small, so that little is read beyond a limit


class _TextReader:
    def __init__(self, file: File, options: ReadOptions, header: Header | None) -> None:
        self._file, self._header = file, header
        self._decoder = Decoder(
            file, options, whole_lines=True, remedy=BAD_BYTES_REMEDY, piece_bytes=_PIECE_BYTES
        )
        self._dim = header.dim if header else 0

    def read(self, limit: int) -> tuple[list[bytes], np.ndarray]:
        words: list[bytes] = []
        values = bytearray()
        for lines in self._numbered_lines():
            lines = lines[: limit - len(words)]
            rows = [self._split(number, line) for number, line in lines]
            words += [word for word, _ in rows]
            values += self._parse([numbers for _, numbers in rows], lines).data
            require_memory(len(values) + len(words) * BYTES_PER_WORD, self._file.name, "")
            if len(words) == limit:
                break
        if not words or (self._header and len(words) != min(self._header.rows, limit)):
            if self._header:
                raise wrong_count(self._file, self._header.rows, len(words))
            raise HogBatchError(f"{self._file.name} is empty, so it holds no vectors.")
        are_numbers = not self._header and all(map(_NUMBER.fullmatch, words))
        if are_numbers and not all(word.lstrip(b"-").isdigit() for word in words):
            raise HogBatchError(
                f"{self._file.name} holds numbers only, and no words. In Python, give the words "
                "too: Model(words, numpy.loadtxt(FILE))."
            )
        return words, np.frombuffer(values, np.float32).reshape(-1, self._dim)

    def _numbered_lines(self) -> Iterator[list[tuple[int, bytes]]]:
        """The rows of each passage, with the numbers of their lines in it."""
        is_past_header, word = self._header is None, b""
        for data in self._decoder:
            rows = []
            for number, line in enumerate(data.splitlines(keepends=True)):
                if line.isspace() and (not word or b" " not in line):
                    word += line * bool(word)
                elif not is_past_header:
                    is_past_header = True
                elif word:  # gensim keeps the line break that ends a word, and its numbers follow
                    rows.append(
                        (number, word + line) if line[0] == ord(" ") else (number - 1, word)
                    )
                    word = b""
                elif b" " not in line and b"\t" not in line:
                    word = line
                else:
                    rows.append((number, line))
            if rows:
                yield rows
        if word:
            yield [(number, word)]

    def _split(self, number: int, line: bytes) -> tuple[bytes, bytes]:
        word, _, numbers = line.strip().replace(b"\t", b" ").partition(b" ")
        if numbers.count(b" ") + 1 == self._dim and b"  " not in numbers:
            return word, numbers
        # The first row of GloVe, several spaces, or a word with a space, which GloVe also has.
        fields = line.split()
        if not self._dim:
            self._dim = len(list(itertools.takewhile(_NUMBER.fullmatch, reversed(fields[1:]))))
        words = len(fields) - self._dim
        if self._dim and not words and line[:1].isspace():  # an empty or blank word
            return line[: len(line) - len(line.lstrip()) - 1], b" ".join(fields)
        if not self._dim or words < 1 or (words > 1 and _NUMBER.fullmatch(fields[words - 1])):
            raise HogBatchError(
                f"{self._decoder.where(number)}: expected a word and {self._dim or 'its'} numbers, "
                f"got {len(fields)} fields. The file is truncated or damaged, or holds no vectors."
            )
        return b" ".join(fields[:words]), b" ".join(fields[words:])

    def _parse(self, rows: list[bytes], lines: list[tuple[int, bytes]]) -> np.ndarray:
        import pyarrow.compute as pc

        try:
            fields = pc.split_pattern(binary_array(rows).cast(pa.large_string()), " ").flatten()
            return numbers_of(fields.cast(pa.float32()), np.float32)
        except pa.ArrowInvalid as error:
            if len(rows) > 1:  # finds the line
                for row, line in zip(rows, lines, strict=True):
                    self._parse([row], [line])
            raise HogBatchError(
                f"{self._decoder.where(lines[0][0])}: {str(error)[:200]}. The file is truncated or "
                "damaged, or holds no vectors."
            ) from None


def read(file: File, options: ReadOptions) -> Contents:
    with opened(file) as (head, _, is_compressed):
        if header := find_header(head):
            check_header(file, header, options.limit, is_compressed)
    try:
        words, matrix = _TextReader(file, options, header).read(options.limit)
    except HogBatchError:
        if options.limit == sys.maxsize or options.errors != "strict":
            raise
        # Bytes are checked a passage at a time, so the bad ones may lie beyond the limit.
        lenient = options._replace(errors="replace")
        words, matrix = _TextReader(file, lenient, header).read(options.limit)
        if any("\ufffd".encode() in word for word in words):
            raise
    return contents_of_vectors(file, [word.decode() for word in words], matrix)


def write(export: Export) -> None:
    write_rows(export, lambda matrix: decimal_rows(matrix, " "))
