"""Writes vectors in the formats of other tools."""

import gzip
import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from ..._errors import HogBatchError
from ..._files.replacing import BARE_MATRIX, VECTORS, Kind, require_replaceable
from ..._files.writing import atomic, writing
from ..._machine import require_memory
from ..tensors import all_finite, row_slices

_BY_SUFFIX = {
    ".bin": "binary",
    ".txt": "text",
    ".vec": "text",
    ".tsv": "projector",
    ".npz": "npz",
    ".npy": "npy",
}


def format_by_name(path: Path) -> str | None:
    return _BY_SUFFIX.get(Path(path.name.lower().removesuffix(".gz")).suffix)


@contextmanager
def output(path: Path, replaces: Kind = VECTORS) -> Iterator[Any]:
    require_replaceable(path, replaces)
    with atomic(path) as file:
        if path.suffix.lower() == ".gz":
            with gzip.open(file, "wb", compresslevel=1) as compressed:
                yield compressed
        else:
            yield file


def file_beside(path: Path, ending: str) -> Path:
    return path.with_name(f"{Path(path.name.removesuffix('.gz')).stem}.{ending}")


@contextmanager
def _output_with_words(path: Path, ending: str, words: bytes) -> Iterator[Any]:
    """For formats that keep the words in a second file. Only the two together are known as ours."""
    beside = file_beside(path, ending)
    if not path.exists():
        require_replaceable(beside, Kind("a list of these words", words.startswith))
    with (
        output(path, BARE_MATRIX if beside.exists() else VECTORS) as file,
        atomic(beside) as labels,
    ):
        labels.write(words)
        yield file


def _writable(words: list[Any], forbidden: str, stand_in: str | None) -> list[bytes]:
    """The words as bytes, for a format that ends a word at any of the `forbidden` characters."""
    pattern = re.compile(f"[{forbidden}]")
    names = list(map(str, words))
    if stand_in is not None:
        names = [pattern.sub(lambda _: stand_in, name) for name in names]
        if "" in names or len(set(names)) < len(names):
            raise HogBatchError(
                f"With {stand_in!r} for whitespace, two words would be the same. Choose another."
            )
    if bad := next(filter(pattern.search, names), None):
        raise HogBatchError(
            f"This format cannot hold the word {bad!r:.80}, which has whitespace. Export to .npz, "
            "or give a stand-in: whitespace='_' (--whitespace _ on the command line)."
        )
    return [name.encode(errors="surrogateescape") for name in names]


def _decimal_rows(matrix: torch.Tensor, separator: str) -> list[bytes]:
    """Each value in the fewest digits that read back exactly."""
    import pyarrow.compute as pc

    values = pa.array(matrix.reshape(-1).numpy()).cast(pa.string())
    rows = pa.ListArray.from_arrays(np.arange(len(matrix) + 1) * matrix.shape[1], values)
    return pc.binary_join(rows, separator).cast(pa.binary()).to_pylist()


def _word2vec(encode: Callable[[torch.Tensor], list[bytes]]) -> Callable[..., None]:
    def write(path: Path, words: list[Any], vectors: torch.Tensor, stand_in: str | None) -> None:
        names = _writable(words, r" \t\n\r\v\f", stand_in)
        with output(path) as file:
            file.write(b"%d %d\n" % tuple(vectors.shape))
            for rows in row_slices(vectors):
                pairs = zip(names[rows], encode(vectors[rows]), strict=True)
                file.write(b"".join(b"%b %b\n" % pair for pair in pairs))

    return write


def _list_for_tensorboard(path: Path) -> None:
    """It finds vectors through this file only. What that lists already stays."""
    listing = path.with_name("projector_config.pbtxt")
    own, words = (
        json.dumps(p.name, ensure_ascii=False) for p in (path, file_beside(path, "metadata.tsv"))
    )
    entry = (
        f"embeddings {{\n  tensor_name: {own}\n  tensor_path: {own}\n  metadata_path: {words}\n}}\n"
    )
    with writing(listing):
        before = listing.read_bytes() if listing.exists() else b""
    if os.fsencode(f"tensor_path: {own}") not in before:
        with atomic(listing) as file:
            file.write(b"\n".join(filter(None, [before, os.fsencode(entry)])))


def _projector(path: Path, words: list[Any], vectors: torch.Tensor, stand_in: str | None) -> None:
    names = _writable(words, r"\t\n\r", stand_in)
    if blank := next((name for name in names if not name.decode().strip()), None):
        raise HogBatchError(f"The projector would skip the blank word {blank!r}. Export to .npz.")
    with _output_with_words(path, "metadata.tsv", b"".join(name + b"\n" for name in names)) as file:
        for rows in row_slices(vectors):
            file.write(b"".join(row + b"\n" for row in _decimal_rows(vectors[rows], "\t")))
    if path.suffix.lower() != ".gz":
        _list_for_tensorboard(path)


def _npz(path: Path, words: list[Any], vectors: torch.Tensor, _: str | None) -> None:
    if path.suffix.lower() == ".gz":
        raise HogBatchError(f"{path} would be an archive twice. Leave out .gz.")
    remedy = "Export to .npy, which keeps the words in JSON."
    if words and isinstance(words[0], int):
        keys = np.array(words, np.uint64 if max(words) >= 2**63 else np.int64)
    else:
        require_memory(4 * len(words) * max(map(len, words)), "An array of the words", remedy)
        keys = np.array(words)
    if keys.tolist() != words:
        raise HogBatchError(f"NumPy's strings drop the NUL that ends a word here. {remedy}")
    with output(path) as file:
        np.savez(file, words=keys, vectors=vectors.numpy())


def _npy(path: Path, words: list[Any], vectors: torch.Tensor, _: str | None) -> None:
    with _output_with_words(
        path, "words.json", json.dumps(words, ensure_ascii=False).encode()
    ) as file:
        np.save(file, vectors.numpy())


WRITERS: dict[str, Callable[..., None]] = {
    "binary": _word2vec(lambda matrix: [row.tobytes() for row in matrix.numpy()]),
    "text": _word2vec(lambda matrix: _decimal_rows(matrix, " ")),
    "projector": _projector,
    "npz": _npz,
    "npy": _npy,
}


def export(
    path: Path, words: list[Any], vectors: torch.Tensor, format_: str | None, stand_in: str | None
) -> None:
    format_ = format_.lower() if format_ else format_by_name(path)
    if format_ not in WRITERS:
        raise HogBatchError(
            f"Cannot tell in which format to write {path}. End its name with one of "
            f"{', '.join(_BY_SUFFIX)}, or give the format: {', '.join(WRITERS)}, fasttext."
        )
    if not all_finite(vectors):
        raise HogBatchError("The vectors hold NaN or infinity, so they were not written.")
    WRITERS[format_](path, words, vectors.detach(), stand_in)
