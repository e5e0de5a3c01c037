"""What NumPy's two formats share."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import HogBatchError
from ..._files.decoding import opened
from ..._files.file import File
from ..._files.versioned import reading
from ..contents import Contents
from .readers import ReadOptions, contents_of_vectors

OWN_WAY = "For other arrays, use Model(words, vectors)."


@contextlib.contextmanager
def loaded(file: File) -> Iterator[Any]:
    """What `numpy.load` gives. A failure to use it names the file."""
    with reading(Path(file.name), f"Export the model again. {OWN_WAY}"):
        with opened(file) as (_, stream, is_compressed):
            found = np.load(io.BytesIO(stream.read()) if is_compressed else file.name)
        yield found


def contents_of_arrays(
    file: File, words: Any, matrix: np.ndarray, options: ReadOptions
) -> Contents:
    if not isinstance(words, list) or set(map(type, words)) not in ({str}, {int}):
        raise HogBatchError(f"The words of {file.name} are no list of strings or ids. {OWN_WAY}")
    if matrix.ndim != 2 or matrix.dtype.kind != "f" or len(matrix) != len(words) or not matrix.size:
        raise HogBatchError(
            f"{file.name} has {len(words):,} words, but {matrix.dtype} of shape {matrix.shape} for "
            "their vectors. Export the model again."
        )
    if options.limit < len(words):
        words, matrix = words[: options.limit], matrix[: options.limit].copy()
    with np.errstate(over="ignore"):  # it is refused as infinity
        return contents_of_vectors(file, words, np.ascontiguousarray(matrix, np.float32))
