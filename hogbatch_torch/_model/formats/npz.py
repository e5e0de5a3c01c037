"""NumPy's archive, with the arrays `words` and `vectors`."""

import re

import numpy as np

from ..._errors import HogBatchError
from ..._files.file import File
from ..._machine import require_memory
from ..contents import Contents
from .numpy_arrays import OWN_WAY, contents_of_arrays, loaded
from .readers import ReadOptions
from .writers import Export, output


def recognises(head: bytes) -> bool:
    return bool(re.match(rb"(?s)PK\x03\x04.{26}[^\0]{1,200}?\.npy", head))


def read(file: File, options: ReadOptions) -> Contents:
    with loaded(file) as arrays, arrays:
        if not {"words", "vectors"} <= set(arrays):
            raise HogBatchError(
                f"{file.name} has the arrays {list(arrays)[:10]}, not words and vectors. {OWN_WAY}"
            )
        words, matrix = arrays["words"].tolist(), arrays["vectors"]
    if isinstance(words, list) and words and isinstance(words[0], bytes):
        words, matrix = options.decoded(file, words[: options.limit]), matrix[: options.limit]
    return contents_of_arrays(file, words, matrix, options)


def write(export: Export) -> None:
    path, words = export.path, export.words
    if path.suffix.lower() == ".gz":
        raise HogBatchError(f"{path} would be an archive twice. Leave out .gz.")
    remedy = "Export to .npy, which keeps the words in JSON."
    if words and isinstance(words[0], int):
        if min(words) < 0 and max(words) >= 2**63:
            raise HogBatchError(f"No type of NumPy's holds all of these ids. {remedy}")
        keys = np.array(words, np.uint64 if max(words) >= 2**63 else np.int64)
    else:
        require_memory(4 * len(words) * max(map(len, words)), "An array of the words", remedy)
        keys = np.array(words)
    if keys.tolist() != words:
        raise HogBatchError(f"NumPy's strings drop the NUL that ends a word here. {remedy}")
    with output(path) as file:
        np.savez(file, words=keys, vectors=export.vectors.numpy())
