"""Reads the text and binary files of word2vec, gensim, fastText (.vec) and GloVe."""

import contextlib
import itertools
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import torch

from ..._config import Config, DataConfig
from ..._console import log
from ..._errors import HogBatchError
from ..._files.decoding import Decoder, opened
from ..._files.file import File, local_file
from ..._files.replacing import FASTTEXT_MAGIC
from ..._files.separators import LONGEST_TOKEN
from ..._files.small_text import text_encoding
from ..._files.unreadable_kinds import refuse_container
from ..._machine import require_memory
from ..._vocabulary.arrays import binary_array, numbers_of
from ..._vocabulary.vocabulary import Vocabulary
from ..contents import Contents
from ..tensors import all_finite
from . import fasttext, numpy_arrays
from .exports import format_by_name

_HEADER = re.compile(rb"\s*(\d{1,20})[ \t]+(\d{1,20})[ \t]*(?:\r\n|\n|\r|$)")
_NUMBER = re.compile(rb"[-+]?(\d++\.?+\d*+|\.\d++)([eE][-+]?\d++)?")
_FOREIGN = {
    rb"\x80[\x02-\x05]": "a pickle, which could run code. Use gensim's save_word2vec_format",
    rb"(?s).{7}\x00\{\"": "a safetensors file. Give its run folder",
}
_FORMATS = ("text", "binary", "fasttext", "npz", "npy")
_BYTES_PER_WORD = 150


def _check_claim(file: File, rows: int, dim: int, limit: int, is_compressed: bool) -> None:
    claim = f"{file.name}, whose header claims {rows:,} rows of {dim:,} values,"
    if not rows or not dim:
        raise HogBatchError(f"{claim} holds no vectors.")
    rows, remedy = min(rows, limit), "Check that the header is right, or load a part with limit=N."
    require_memory(rows * (4 * dim + _BYTES_PER_WORD), claim, remedy)
    least_bytes = rows * (2 * dim + 1)
    if not is_compressed and file.size is not None and file.size < least_bytes:
        raise HogBatchError(
            f"{claim} is truncated: it needs {least_bytes:,} bytes or more and has {file.size:,}. "
            "Fetch it again."
        )


def _wrong_count(file: File, claimed: int, found: int) -> HogBatchError:
    if found < claimed:
        return HogBatchError(
            f"{file.name} is truncated: it has {found:,} whole rows of the {claimed:,} in its "
            "header. Fetch it again."
        )
    return HogBatchError(
        f"{file.name} goes on after the {claimed:,} rows in its header. Mend the header."
    )


def _read_binary(
    file: File, stream: BinaryIO, claimed: int, dim: int, limit: int, dtype: str = "<f4"
) -> tuple[list[bytes], np.ndarray]:
    words: list[bytes] = []
    rows = min(claimed, limit)
    matrix = np.empty((rows, dim), dtype)
    cells, width = matrix.view(np.uint8).data.cast("B"), matrix.itemsize * dim
    data, at = b"", 0
    while len(words) < rows:
        space = data.find(b" ", at)
        if space < 0 or space + 1 + width > len(data):
            if space < 0 and len(data) - at > LONGEST_TOKEN:
                break
            more = stream.read(1 << 22)
            if not more:
                raise _wrong_count(file, claimed, len(words))
            data, at = data[at:] + more, 0
            continue
        word = data[at:space].removeprefix(b"\n")  # the original ends rows so, gensim does not
        if b"\n" in word or (not word and word in words):  # gensim can hold one empty word
            break
        at = space + 1 + width
        cells[len(words) * width : (len(words) + 1) * width] = data[space + 1 : at]
        words.append(word)
    if len(words) < rows:
        raise HogBatchError(
            f"{file.name}, row {len(words) + 1:,}: no word stands here. The file is damaged, or "
            f"its rows do not have the {dim} values that its header claims."
        )
    if rows == claimed and (data[at:] + stream.read(64)).strip():
        raise _wrong_count(file, rows, rows + 1)
    return words, matrix


class _TextReader:
    def __init__(self, file: File, charset: DataConfig, claim: tuple[int, int] | None) -> None:
        self._file, self._claim = file, claim
        self._decoder = Decoder(file, charset, whole_lines=True, remedy=_BAD_BYTES_REMEDY)
        self._dim = claim[1] if claim else 0

    def read(self, limit: int) -> tuple[list[bytes], np.ndarray]:
        words: list[bytes] = []
        values = bytearray()
        for lines in self._numbered_lines():
            lines = lines[: limit - len(words)]
            rows = [self._split(number, line) for number, line in lines]
            words += [word for word, _ in rows]
            values += self._parse([numbers for _, numbers in rows], lines).data
            require_memory(len(values) + len(words) * _BYTES_PER_WORD, self._file.name, "")
            if len(words) == limit:
                break
        if not words or (self._claim and len(words) != min(self._claim[0], limit)):
            if self._claim:
                raise _wrong_count(self._file, self._claim[0], len(words))
            raise HogBatchError(f"{self._file.name} is empty, so it holds no vectors.")
        are_numbers = not self._claim and all(map(_NUMBER.fullmatch, words))
        if are_numbers and not all(word.lstrip(b"-").isdigit() for word in words):
            raise HogBatchError(
                f"{self._file.name} holds numbers only, and no words. In Python, give the words "
                "too: Model(words, numpy.loadtxt(FILE))."
            )
        return words, np.frombuffer(values, np.float32).reshape(-1, self._dim)

    def _numbered_lines(self) -> Iterator[list[tuple[int, bytes]]]:
        headers = int(self._claim is not None)
        for data in self._decoder:
            lines = [
                (number, line) for number, line in enumerate(data.splitlines()) if line.strip()
            ]
            if lines[headers:]:
                yield lines[headers:]
            headers *= not lines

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


_BAD_BYTES_REMEDY = (
    "Load it with its encoding, such as encoding='latin-1' (--encoding latin-1). If only a few "
    "bytes are broken, use errors='replace' (--errors replace; for init_from, data.errors=replace)."
)


def _refuse_other_precision(file: File, start: int, rows: int, dim: int, limit: int) -> None:
    """A binary file does not say how wide its values are, but only one width fits all rows."""
    for dtype in ("float16", "float64"):
        with contextlib.suppress(HogBatchError, MemoryError), opened(file) as (_, stream, _):
            stream.read(start)
            _read_binary(file, stream, rows, dim, limit, dtype)
            break
    else:
        return
    raise HogBatchError(
        f"{file.name} holds {dtype} values, where word2vec's format has float32. Read it with "
        f"gensim's load_word2vec_format(FILE, binary=True, datatype=numpy.{dtype}), and give "
        "Model(kv.index_to_key, kv.vectors)."
    ) from None


def _holds_text(first_rows: bytes) -> bool:
    """Whether digits follow the first word. Four bytes of a float seldom look like that."""
    match = re.match(rb"\s*\S+[ \t]+([^\r\n]*)", first_rows)
    numbers = match[1][:64] if match else b""
    return bool(re.fullmatch(rb"[ -~\t]*\d[ -~\t]*", numbers)) and b"\0" not in first_rows


def _read(
    file: File, format_: str | None, charset: DataConfig, limit: int
) -> tuple[list[str], np.ndarray]:
    with opened(file) as (head, stream, compressed):
        for magic, meaning in _FOREIGN.items():
            if re.match(magic, head):
                raise HogBatchError(f"{file.name} is {meaning}.")
        refuse_container(file.name, head)
        if encoding := text_encoding(head):
            head = head.decode(encoding, "replace").encode()
        header = _HEADER.match(head)
        claim = (int(header[1]), int(header[2])) if header else None
        rest = head[header.end() :] if header else b""
        labelled = format_ or format_by_name(Path(file.name))
        if labelled == "projector" and re.match(rb"-?\d+\.\d+\S*\t", head):
            raise HogBatchError(
                f"{file.name} is for the projector, and has no words. Load the run."
            )
        found = "text" if not header or _holds_text(rest) else "binary"
        if format_ or not re.search(rb"\S[ \t]", rest):  # no row to judge by
            found = labelled if labelled in ("text", "binary") and header else found
        if labelled in ("text", "binary") and labelled != found:
            raise HogBatchError(
                f"{file.name} is labelled as word2vec's {labelled} format, but looks like "
                f"{'binary' if header and found == 'binary' else 'text or has no header'}. "
                f"Rename it, or load it with format={found!r} (--input-format {found})."
            )
        if claim:
            rows, dim = claim
            _check_claim(file, rows, dim, limit, compressed)
        if header and found == "binary":
            stream.read(header.end())
            try:
                words, matrix = _read_binary(file, stream, rows, dim, limit)
            except HogBatchError:
                _refuse_other_precision(file, header.end(), rows, dim, limit)
                raise
            return _decoded(file, words, charset), matrix
    words, matrix = _TextReader(file, charset, claim).read(limit)
    return [word.decode() for word in words], matrix


def _decoded(file: File, raw_words: list[bytes], charset: DataConfig) -> list[str]:
    words: list[str] = []
    try:
        for word in raw_words:
            words.append(word.decode(charset.encoding, charset.errors))
    except UnicodeDecodeError:
        raise HogBatchError(
            f"{file.name}, row {len(words) + 1:,}: the word is not valid "
            f"{charset.encoding.upper()}. {_BAD_BYTES_REMEDY}"
        ) from None
    return words


def _first_of_each(path: Path, words: list[str]) -> dict[str, int]:
    """The row of each word that a vocabulary can hold."""
    rows: dict[str, int] = {}
    for row, word in enumerate(words):
        rows.setdefault(word, row)
    if len(rows) < len(words):
        log.warning(f"{path} repeats {len(words) - len(rows):,} words. The first is kept.")
    if rows.pop("", None) is not None:
        log.warning(f"{path} has an empty word, which is left out.")
    return rows


def load_vector_file(
    path: Path, format_: str | None, errors: str, encoding: str, limit: int | None = None
) -> Contents:
    format_ = format_ and format_.lower()
    if format_ not in (None, *_FORMATS) or errors not in ("strict", "replace"):
        raise HogBatchError(f"format is one of {_FORMATS}, and errors is 'strict' or 'replace'.")
    file = local_file(path)
    if file.one_shot:
        raise HogBatchError(f"{path} is not a regular file. Save the vectors to one first.")
    given: dict[str, Any] = {"data.encoding": encoding, "data.errors": errors}
    charset = Config(**given).data
    with opened(file) as (head, _, _):
        is_fasttext, is_numpy = head.startswith(FASTTEXT_MAGIC), numpy_arrays.MAGIC.match(head)
    words: list[Any]
    if is_fasttext:
        raw_words, counts, tensors, config = fasttext.read(file)
        words = _decoded(file, raw_words, charset)
    elif format_ == "fasttext":
        raise HogBatchError(f"{path} is no fastText model. Load it without a format.")
    elif not is_numpy and format_ in ("npz", "npy"):
        raise HogBatchError(f"{path} is not in NumPy's format. Load it without a format.")
    else:
        if is_numpy:
            words, matrix = numpy_arrays.read(file)
        else:
            words, matrix = _read(file, format_, charset, limit or sys.maxsize)
        counts, tensors, config = np.zeros(len(words)), {"w_in": torch.from_numpy(matrix)}, None
        if not all_finite(tensors["w_in"]):
            raise HogBatchError(
                f"{path} holds NaN or infinity: it is damaged, or its run diverged."
            )
    rows = _first_of_each(path, words)
    if len(rows) < len(words):
        kept = list(rows.values())
        counts = counts[kept]
        tensors |= {name: tensors[name][kept] for name in tensors.keys() & {"w_in", "w_out"}}
    return Contents.of_tensors(Vocabulary.of(list(rows), counts), tensors, config=config)
