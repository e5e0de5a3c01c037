"""NumPy's single array, with the words in JSON beside it."""

import json
from pathlib import Path

import numpy as np

from ..._errors import MissingFileError
from ..._files.file import File
from ..._files.versioned import reading
from ..contents import Contents
from .numpy_arrays import OWN_WAY, contents_of_arrays, loaded
from .readers import ReadOptions
from .writers import Export, file_beside, output_with_words

_WORDS = "words.json"


def recognises(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def read(file: File, options: ReadOptions) -> Contents:
    if not (beside := file_beside(Path(file.name), _WORDS)).exists():
        raise MissingFileError(f"{file.name} has no words, and {beside} is missing. {OWN_WAY}")
    with reading(beside, "Export the model again."):
        words = json.loads(beside.read_bytes())
    with loaded(file) as matrix:
        return contents_of_arrays(file, words, matrix, options)


def write(export: Export) -> None:
    words = json.dumps(export.words, ensure_ascii=False).encode()
    with output_with_words(export.path, _WORDS, words) as file:
        np.save(file, export.vectors.numpy())
