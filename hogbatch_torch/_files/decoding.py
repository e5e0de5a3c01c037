"""From the bytes of a file to valid UTF-8: compression, encodings and byte ranges."""

import bz2
import codecs
import contextlib
import gzip
import io
import itertools
import lzma
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, BinaryIO, Protocol

import numpy as np
import pyarrow as pa

from .._errors import HogBatchError
from . import separators as cutting
from .file import File
from .separators import EDGE_SEARCH, TEXT, recut, token_too_long
from .small_text import text_encoding

HEAD_BYTES = 4096
COMPRESSED_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zst", ".zstd", ".lz4")

_ENCODING_REMEDY = (
    "Set data.encoding to the file's encoding (such as cp1252, latin-1 or utf-16-le), or set "
    "data.errors=replace to replace bad bytes."
)

_DECOMPRESSORS: dict[bytes, Callable[[BinaryIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda raw: pa.CompressedInputStream(raw, "zstd"),
    rb"\x04\x22\x4d\x18": lambda raw: pa.CompressedInputStream(raw, "lz4"),
}


class Charset(Protocol):
    """How to decode a file that has no byte-order mark. A config's `data` section is one."""

    @property
    def encoding(self) -> str: ...

    @property
    def errors(self) -> str: ...


class _Rewound(io.RawIOBase):
    """Puts back the first bytes of a stream that may not seek."""

    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def _peek(stream: BinaryIO) -> tuple[bytes, BinaryIO]:
    head = stream.read(HEAD_BYTES)
    return head, io.BufferedReader(_Rewound(head, stream), 1 << 16)


def _decompressor(head: bytes) -> Callable[[BinaryIO], Any] | None:
    return next((open_ for magic, open_ in _DECOMPRESSORS.items() if re.match(magic, head)), None)


@contextlib.contextmanager
def opened(file: File) -> Iterator[tuple[bytes, BinaryIO, bool]]:
    """The first bytes of the content, all of the content, and whether it was compressed."""
    try:
        with file.open() as raw:
            head, stream = _peek(raw)
            if decompress := _decompressor(head):
                head, stream = _peek(decompress(stream))
            yield head, stream, decompress is not None
    except HogBatchError:
        raise
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise HogBatchError(
            f"{file.name} is truncated or damaged ({error}). Fetch it again."
        ) from None


def is_archive(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"7z\xbc\xaf")) or head[257:263] in (
        b"ustar\0",
        b"ustar ",
    )


def encoding_of(head: bytes, charset: Charset) -> str:
    needs_mark = charset.encoding in ("utf-16", "utf-32")
    return text_encoding(head) or charset.encoding + "-le" * needs_mark


def is_binary(head: bytes, charset: Charset) -> bool:
    wide = encoding_of(head, charset).startswith(("utf-16", "utf-32"))
    return head.startswith(b"%PDF-") or (b"\0" in head and not wide)


def count_lines(data: bytes) -> int:
    lines = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
    return lines + data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else lines


def _pieces(stream: BinaryIO, limit: float = float("inf")) -> Iterator[bytes]:
    while piece := stream.read(int(min(cutting.PASSAGE_BYTES, limit))):
        # Keeps CR LF together, so that it counts as one line end.
        if piece.endswith(b"\r") and len(piece) < limit:
            piece += stream.read(1)
        limit -= len(piece)
        yield piece


def _mark_bad_bytes(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return "\udcff", error.end


codecs.register_error("hogbatch-mark", _mark_bad_bytes)


def _transcode(pieces: Iterable[bytes], encoding: str, errors: str) -> Iterable[bytes]:
    """UTF-8. What did not decode is left invalid, for the one check that knows the line."""
    if encoding.startswith("utf-8") and errors == "strict":
        return pieces
    handler = "hogbatch-mark" if errors == "strict" else errors
    texts = codecs.iterdecode(pieces, encoding.removesuffix("-sig"), handler)
    return (text.encode(errors="surrogatepass") for text in texts)


def _first_invalid_byte(data: bytes) -> int | None:
    offsets = pa.py_buffer(np.array([0, len(data)], np.int64))
    text = pa.Array.from_buffers(pa.large_string(), 1, [None, offsets, pa.py_buffer(data)])
    try:
        text.validate(full=True)  # much faster than decoding, but it does not say where
    except pa.ArrowInvalid:
        try:
            data.decode()
        except UnicodeDecodeError as error:
            return error.start
    return None


class Decoder:
    """Reads a text file, or one of `count` byte ranges of it, as UTF-8 cut between tokens."""

    def __init__(
        self,
        file: File,
        charset: Charset,
        index: int = 0,
        count: int = 1,
        whole_lines: bool = False,
        remedy: str = _ENCODING_REMEDY,
    ) -> None:
        self._file, self._charset, self._whole_lines = file, charset, whole_lines
        self._index, self._count, self._remedy = index, count, remedy
        self._start = self._lines = 0

    def __iter__(self) -> Iterator[bytes]:
        if self._count == 1:
            with opened(self._file) as (head, stream, _):
                if is_archive(head):
                    raise HogBatchError(
                        f"{self._file.name} is an archive. Extract it, and set data.source to the "
                        "text inside."
                    )
                if is_binary(head, self._charset) and self._charset.errors == "strict":
                    raise self._binary(self._file.name)
                yield from self._decode(_pieces(stream), encoding_of(head, self._charset))
        else:
            with self._file.open() as stream:
                self._start = self._edge(stream, self._index)
                stop = self._edge(stream, self._index + 1)
                stream.seek(self._start)
                yield from self._decode(_pieces(stream, stop - self._start), "utf-8")

    def where(self, lines_into_passage: int) -> str:
        """Names a line of the passage that was yielded last."""
        earlier = 0
        if self._start:
            with self._file.open() as stream:
                earlier = sum(map(count_lines, _pieces(stream, self._start)))
        return f"{self._file.name}, line {earlier + self._lines + lines_into_passage + 1}"

    def _edge(self, stream: BinaryIO, index: int) -> int:
        size = self._file.size or 0
        position = size * index // self._count
        if index in (0, self._count):
            return position
        stream.seek(position)
        data = b""
        for wanted in itertools.chain([1 << 12, 1 << 16], itertools.repeat(EDGE_SEARCH)):
            data += (more := stream.read(wanted))
            if match := re.search(rb"\r?\n|\r(?=.)", data):
                cut = match.end() if self._whole_lines else TEXT.first_cut(data)
                assert cut is not None
                return position + cut + (data[cut - 1 : cut + 1] == b"\r\n")
            if not self._whole_lines and wanted > 1 << 12 and (cut := TEXT.first_cut(data)):
                return position + cut
            if not more:
                break
            if not self._whole_lines and len(data) > EDGE_SEARCH:
                raise token_too_long(self._file.name)
        return size

    def _decode(self, pieces: Iterable[bytes], encoding: str) -> Iterator[bytes]:
        pieces = _transcode(pieces, encoding, self._charset.errors)
        for number, data in enumerate(recut(pieces, self._file.name, TEXT, self._whole_lines)):
            if number == self._start == 0:
                data = data.removeprefix(codecs.BOM_UTF8)
            if (bad := _first_invalid_byte(data)) is not None:
                raise HogBatchError(
                    f"{self.where(count_lines(data[:bad]))}: not valid {encoding}. {self._remedy}"
                )
            if self._charset.errors == "replace":
                data = data.replace(b"\0", "\ufffd".encode())
            elif (bad := data.find(b"\0")) >= 0:
                raise self._binary(self.where(count_lines(data[:bad])))
            yield data
            self._lines += count_lines(data)

    def _binary(self, where: str) -> HogBatchError:
        return HogBatchError(
            f"{where}: this is binary data, not text. If it is text: {self._remedy}"
        )
