"""Reads an .npz of `words` and `vectors`, or an .npy that has its words in JSON beside it."""

import io
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import HogBatchError, MissingFileError
from ..._files.decoding import opened
from ..._files.file import File
from ..._files.versioned import reading
from .exports import file_beside

MAGIC = re.compile(rb"(?s)\x93NUMPY|PK\x03\x04.{26}[^\0]{1,200}?\.npy")
_OWN_WAY = "For other arrays, use Model(words, vectors)."


def _words_beside(path: Path) -> Any:
    if not (beside := file_beside(path, "words.json")).exists():
        raise MissingFileError(f"{path} has no words, and {beside} is missing. {_OWN_WAY}")
    with reading(beside, "Export the model again."):
        return json.loads(beside.read_bytes())


def _arrays(file: File) -> tuple[Any, np.ndarray]:
    path = Path(file.name)
    with reading(path, f"Export the model again. {_OWN_WAY}"):
        with opened(file) as (_, stream, is_compressed):
            found = np.load(io.BytesIO(stream.read()) if is_compressed else path)
        if isinstance(found, np.ndarray):
            return _words_beside(path), found
        with found:
            if not {"words", "vectors"} <= set(found):
                raise HogBatchError(
                    f"{path} has the arrays {list(found)[:10]}, not words and vectors. {_OWN_WAY}"
                )
            words = found["words"]
            return (words.astype(str) if words.dtype.kind == "S" else words).tolist(), found[
                "vectors"
            ]


def read(file: File) -> tuple[list[Any], np.ndarray]:
    words, matrix = _arrays(file)
    if not isinstance(words, list) or set(map(type, words)) not in ({str}, {int}):
        raise HogBatchError(f"The words of {file.name} are no list of strings or ids. {_OWN_WAY}")
    if matrix.ndim != 2 or matrix.dtype.kind != "f" or len(matrix) != len(words) or not matrix.size:
        raise HogBatchError(
            f"{file.name} has {len(words):,} words, but {matrix.dtype} of shape {matrix.shape} for "
            "their vectors. Export the model again."
        )
    return words, np.ascontiguousarray(matrix, np.float32)
