"""word2vec's binary format, which gensim also writes."""

import contextlib
from typing import BinaryIO

import numpy as np

from ..._errors import HogBatchError
from ..._files.decoding import opened
from ..._files.file import File
from ..._files.separators import LONGEST_TOKEN
from ..contents import Contents
from .readers import ReadOptions, contents_of_vectors
from .word2vec import check_header, find_header, write_rows, wrong_count
from .writers import Export


def _is_text(word: bytes) -> bool:
    return b"".join(word.split()).decode(errors="surrogateescape").isprintable()


def _read_rows(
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
            more = stream.read(min(1 << 22, (rows - len(words)) * (width + 2)))
            if not more:
                raise wrong_count(file, claimed, len(words))
            data, at = data[at:] + more, 0
            continue
        word = data[at:space].lstrip(b"\n")  # the original ends rows so, gensim does not
        # gensim can hold one empty word, and words with line breaks. Stray values seldom are text.
        if (b"\n" in word and not _is_text(word)) or (not word and word in words):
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
        raise wrong_count(file, rows, rows + 1)
    return words, matrix


def _refuse_other_precision(file: File, start: int, rows: int, dim: int, limit: int) -> None:
    """A binary file does not say how wide its values are, but only one width fits all rows."""
    for dtype in ("float16", "float64"):
        with contextlib.suppress(HogBatchError, MemoryError), opened(file) as (_, stream, _):
            stream.read(start)
            _read_rows(file, stream, rows, dim, limit, dtype)
            break
    else:
        return
    raise HogBatchError(
        f"{file.name} holds {dtype} values, where word2vec's format has float32. Read it with "
        f"gensim's load_word2vec_format(FILE, binary=True, datatype=numpy.{dtype}), and give "
        "Model(kv.index_to_key, kv.vectors)."
    ) from None


def read(file: File, options: ReadOptions) -> Contents:
    with opened(file) as (head, stream, is_compressed):
        header = find_header(head)
        assert header is not None
        check_header(file, header, options.limit, is_compressed)
        stream.read(header.end)
        try:
            words, matrix = _read_rows(file, stream, header.rows, header.dim, options.limit)
        except HogBatchError:
            _refuse_other_precision(file, header.end, header.rows, header.dim, options.limit)
            raise
    return contents_of_vectors(file, options.decoded(file, words), matrix)


def write(export: Export) -> None:
    write_rows(export, lambda matrix: [row.tobytes() for row in matrix.numpy()])
