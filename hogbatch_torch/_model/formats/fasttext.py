"""Reads and writes fastText's .bin.

It has a header, each word with its count, and two matrices: the words' own rows followed by the
buckets' rows, and the output rows. Numbers are little-endian, and nothing is aligned.
"""

import contextlib
import itertools
import mmap
import re
import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import torch

from ..._config import Config
from ..._errors import HogBatchError
from ..._files.decoding import opened
from ..._files.file import File
from ..._files.replacing import FASTTEXT_MAGIC
from ..._files.writing import writing
from ..._vocabulary.subwords import Subwords
from ..._vocabulary.vocabulary import Vocabulary
from ..contents import Contents
from ..tensors import row_slices
from .readers import ReadOptions, usable_words
from .writers import Export, output


class _Header(NamedTuple):
    magic: bytes = FASTTEXT_MAGIC
    version: int = 12
    dim: int = 0
    window: int = 0
    epochs: int = 0
    min_count: int = 0
    negative: int = 0
    word_ngrams: int = 1
    loss: int = 0
    model: int = 0
    buckets: int = 0
    min_n: int = 0
    max_n: int = 0
    update_rate: int = 100
    sample: float = 0
    entries: int = 0
    words: int = 0
    labels: int = 0
    tokens: int = 0
    pruned_buckets: int = -1

    @property
    def adds_up(self) -> bool:
        return self.words > 0 and self.labels >= 0 and self.entries == self.words + self.labels


_HEADER = struct.Struct("<4s13id3i2q")
_END_OF_MAX_N = struct.calcsize("<4s12i")  # floret has two more numbers there
_ENTRY = re.compile(rb"([^\0]*+)\0(.{8})\0", re.DOTALL)
_MATRIX_HEADER = struct.Struct("<?2q")  # whether it is quantised, rows and dim
_HIERARCHICAL, _SAMPLED = 1, 2
_CBOW, _SKIPGRAM, _SUPERVISED = 1, 2, 3
# A private mapping would otherwise count in full against the memory that may be promised.
_NO_RESERVE = getattr(mmap, "MAP_NORESERVE", 0x4000)


def _damaged(file: File, fault: str) -> HogBatchError:
    return HogBatchError(
        f"{file.name} is a fastText model that is truncated or damaged: {fault}. Fetch it again."
    )


def _unsupported(file: File, kind: str) -> HogBatchError:
    return HogBatchError(
        f"{file.name} is {kind}, which cannot be read here. Give its word vectors as a .vec file."
    )


@contextlib.contextmanager
def _unpacked(file: File) -> Iterator[BinaryIO]:
    """Only a plain file can be mapped."""
    with opened(file) as (_, stream, is_compressed):
        if not is_compressed:
            with open(file.name, "rb") as plain:
                yield plain
            return
        with tempfile.TemporaryFile() as plain:
            while piece := stream.read(1 << 22):
                with writing(Path(tempfile.gettempdir())):
                    plain.write(piece)
                    plain.flush()
            yield plain


def _read_header(file: File, data: mmap.mmap) -> _Header:
    if len(data) < _HEADER.size + 8:
        raise _damaged(file, "it ends within its header")
    header = _Header(*_HEADER.unpack_from(data))
    if header.version not in (11, 12):
        raise _unsupported(file, f"a fastText model of format {header.version}")
    if not header.adds_up:
        shifted = data[:_END_OF_MAX_N] + data[_END_OF_MAX_N + 8 : _HEADER.size + 8]
        if _Header(*_HEADER.unpack(shifted)).adds_up:
            raise _unsupported(file, "a floret model")
        raise _damaged(file, "its header does not add up")
    if header.model == _SUPERVISED or header.pruned_buckets >= 0:
        raise _unsupported(file, "a supervised, and perhaps quantised, fastText classifier")
    if header.dim < 1 or header.buckets < 0:
        raise _damaged(file, "its header has a size that cannot be")
    return header


def _read_entries(file: File, data: mmap.mmap, header: _Header) -> tuple[list[bytes], Any, int]:
    """The words, their counts, and where the matrices begin. Labels are passed over."""
    words: list[bytes] = []
    counts, at = bytearray(), _HEADER.size
    for _ in range(header.words):
        if not (entry := _ENTRY.match(data, at)):
            raise _damaged(file, f"word {len(words) + 1:,} is not whole")
        words.append(entry[1])
        counts += entry[2]
        at = entry.end()
    for _ in range(header.labels):  # any token that begins with __label__
        if (end := data.find(b"\0", at)) < 0:
            raise _damaged(file, "a label is not whole")
        at = end + 10
    return words, np.frombuffer(counts, "<i8"), at


def _map_matrix(file: File, data: mmap.mmap, at: int, rows: int, dim: int) -> tuple[Any, int]:
    start = at + _MATRIX_HEADER.size
    is_quantised, *shape = _MATRIX_HEADER.unpack(data[at:start].ljust(_MATRIX_HEADER.size, b"\0"))
    if is_quantised:
        raise _unsupported(file, "a quantised fastText model")
    if (end := start + 4 * rows * dim) > len(data):
        raise _damaged(file, f"it needs {end:,} bytes or more and has {len(data):,}")
    if shape != [rows, dim]:
        raise _damaged(file, f"a matrix has shape {tuple(shape)}, and should have {rows, dim}")
    cells = torch.frombuffer(data, dtype=torch.float32, count=rows * dim, offset=start)
    return cells.view(rows, dim), end


def _config_of(file: File, header: _Header) -> Config:
    """The settings that the vectors depend on, and any others that are within our limits."""
    settings: dict[str, Any] = {
        "dim": header.dim,
        "architecture": "cbow" if header.model == _CBOW else "skipgram",
        "objective": "hierarchical_softmax"
        if header.loss == _HIERARCHICAL
        else "negative_sampling",
    }
    if header.buckets and header.max_n >= max(header.min_n, 1):
        lengths = {"min_n": max(header.min_n, 1), "max_n": header.max_n}
        settings |= {"subwords": True, "buckets": header.buckets, **lengths}
    try:
        config = Config(**settings)
    except HogBatchError as error:
        raise _unsupported(file, f"a fastText model with {str(error).rstrip('.')}") from None
    for key in ("window", "epochs", "min_count", "negative", "sample"):
        with contextlib.suppress(HogBatchError):
            config = config.replace(**{key: getattr(header, key)})
    return config


def recognises(head: bytes) -> bool:
    return head.startswith(FASTTEXT_MAGIC)


def read(file: File, options: ReadOptions) -> Contents:
    with _unpacked(file) as plain:
        data = mmap.mmap(plain.fileno(), 0, flags=mmap.MAP_PRIVATE | _NO_RESERVE)
    header = _read_header(file, data)
    words, counts, at = _read_entries(file, data, header)
    inputs, at = _map_matrix(file, data, at, header.words + header.buckets, header.dim)
    outputs, at = _map_matrix(file, data, at, header.words, header.dim)
    if at < len(data):
        raise _damaged(file, "it goes on after its matrices")
    if (counts < 0).any():
        raise _damaged(file, "a count is negative")
    config = _config_of(file, header)
    tensors = {"w_in": inputs[: header.words], "w_out": outputs}
    if config.subwords:
        tensors["w_ngrams"] = inputs[header.words :]
    vocabulary, kept = usable_words(file, options.decoded(file, words), counts)
    tensors |= {name: tensors[name][kept] for name in ("w_in", "w_out")}
    return Contents.of_tensors(vocabulary, tensors, options.limit, config=config)


def _bucket_rows(subwords: Subwords, w_ngrams: torch.Tensor) -> Iterator[torch.Tensor]:
    """The format has a row for every bucket."""
    step = max(1, (1 << 20) // w_ngrams.shape[1])
    for start in range(0, subwords.buckets, step):
        buckets = torch.arange(start, min(start + step, subwords.buckets), dtype=torch.int32)
        rows = subwords.find(buckets)
        piece = w_ngrams.new_zeros(len(rows), w_ngrams.shape[1])
        piece[rows >= 0] = w_ngrams[rows[rows >= 0]]
        yield piece


def _header_of(contents: Contents, tokens: int) -> _Header:
    config, subwords, words = contents.config or Config(), contents.subwords, len(contents.w_in)
    header = _Header(
        dim=contents.w_in.shape[1],
        window=config.window,
        epochs=config.epochs,
        min_count=min(config.min_count, 2**31 - 1),
        negative=config.negative,
        loss=_HIERARCHICAL if config.objective == "hierarchical_softmax" else _SAMPLED,
        model=_CBOW if config.architecture == "cbow" else _SKIPGRAM,
        sample=config.sample,
        entries=words,
        words=words,
        tokens=tokens,
    )
    if subwords is None:
        return header
    return header._replace(buckets=subwords.buckets, min_n=subwords.min_n, max_n=subwords.max_n)


def _entries(vocabulary: Vocabulary, counts: np.ndarray) -> bytes:
    words = vocabulary.tokens.to_pylist()
    if bad := next((word for word in words if b"\0" in word), None):
        raise HogBatchError(
            f"fastText's format cannot hold the word {bad.decode()!r:.80}, which has a NUL. Export "
            "to .npy."
        )
    pairs = zip(words, counts.tolist(), strict=True)
    return b"".join(word + struct.pack("<xqx", count) for word, count in pairs)


def write(export: Export) -> None:
    contents = export.contents
    contents.require_finite()
    counts = np.maximum(contents.vocabulary.counts, 1)  # readers divide by their sum
    header, entries = _header_of(contents, int(counts.sum())), _entries(contents.vocabulary, counts)
    w_in, w_out = contents.w_in, contents.w_out
    w_out = torch.zeros(()).expand_as(w_in) if w_out is None else w_out[: header.words]
    inputs = (w_in[rows] for rows in row_slices(w_in))
    ngrams: Iterator[torch.Tensor] = iter(())
    if contents.subwords is not None and contents.w_ngrams is not None:
        ngrams = _bucket_rows(contents.subwords, contents.w_ngrams)
    with output(export.path) as file:
        file.write(_HEADER.pack(*header) + entries)
        for rows, pieces in [
            (header.words + header.buckets, itertools.chain(inputs, ngrams)),
            (header.words, (w_out[rows] for rows in row_slices(w_out))),
        ]:
            file.write(_MATRIX_HEADER.pack(False, rows, header.dim))
            for piece in pieces:
                file.write(piece.detach().contiguous().numpy().data)
