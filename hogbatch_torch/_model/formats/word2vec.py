"""What word2vec's text and binary formats share: a header, and a row for each word."""

import re
from collections.abc import Callable
from typing import NamedTuple

import torch

from ..._errors import HogBatchError
from ..._files.file import File
from ..._files.small_text import text_encoding
from ..._machine import require_memory
from ..tensors import row_slices
from .writers import Export, output, writable_words

BYTES_PER_WORD = 150
_HEADER = re.compile(rb"\s*(\d{1,20})[ \t]+(\d{1,20})[ \t]*(?:\r\n|\n|\r|$)")


class Header(NamedTuple):
    rows: int
    dim: int
    end: int
    rest: bytes
    """What follows it among the file's first bytes."""


def as_utf8(head: bytes) -> bytes:
    encoding = text_encoding(head)
    return head.decode(encoding, "replace").encode() if encoding else head


def find_header(head: bytes) -> Header | None:
    """GloVe's files have none."""
    match = _HEADER.match(head := as_utf8(head))
    return match and Header(int(match[1]), int(match[2]), match.end(), head[match.end() :])


def check_header(file: File, header: Header, limit: int, is_compressed: bool) -> None:
    rows, dim = header.rows, header.dim
    claim = f"{file.name}, whose header claims {rows:,} rows of {dim:,} values,"
    if not rows or not dim:
        raise HogBatchError(f"{claim} holds no vectors.")
    rows, remedy = min(rows, limit), "Check that the header is right, or load a part with limit=N."
    require_memory(rows * (4 * dim + BYTES_PER_WORD), claim, remedy)
    least_bytes = rows * (2 * dim + 1)
    if not is_compressed and file.size is not None and file.size < least_bytes:
        raise HogBatchError(
            f"{claim} is truncated: it needs {least_bytes:,} bytes or more and has {file.size:,}. "
            "Fetch it again."
        )


def wrong_count(file: File, claimed: int, found: int) -> HogBatchError:
    if found < claimed:
        return HogBatchError(
            f"{file.name} is truncated: it has {found:,} whole rows of the {claimed:,} in its "
            "header. Fetch it again."
        )
    return HogBatchError(
        f"{file.name} goes on after the {claimed:,} rows in its header. Mend the header."
    )


def write_rows(export: Export, encode: Callable[[torch.Tensor], list[bytes]]) -> None:
    names, vectors = writable_words(export, r" \t\n\r\v\f"), export.vectors
    with output(export.path) as file:
        file.write(b"%d %d\n" % tuple(vectors.shape))
        for rows in row_slices(vectors):
            pairs = zip(names[rows], encode(vectors[rows]), strict=True)
            file.write(b"".join(b"%b %b\n" % pair for pair in pairs))
