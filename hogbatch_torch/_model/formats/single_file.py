"""A model in one safetensors file, beside whatever else its writer has to store.

Checkpoints have this form, so that one rename replaces them. _training/checkpoint.py says what
else they hold.
"""

import json
from pathlib import Path
from typing import Any

import torch

from ..._config import Config, stored_values
from ..._files.versioned import reading
from ..._vocabulary.arrays import as_tensor
from ..._vocabulary.phrase_table import PhraseTable
from ..._vocabulary.vocabulary import Vocabulary
from ..contents import Contents
from .tensor_file import read_tensors, write_tensors

CHECKPOINT = "checkpoint.safetensors"
REMEDY = "Restore it from a copy, or delete it to start again."

Tensors = dict[str, torch.Tensor]


def save_single_file(
    path: Path, contents: Contents, details: dict[str, Any], tensors: Tensors, version: int
) -> None:
    """`details`, which must fit in JSON, and `tensors` are stored beside the model's own."""
    contents.require_finite()
    details = details | {
        "integers": contents.vocabulary.integers,
        "corpus": contents.vocabulary.corpus,
        "config": contents.config and stored_values(contents.config),
        "phrases": None if contents.phrases is None else contents.phrases.to_json(),
        "metrics": contents.metrics,
        "summary": contents.summary,
    }
    # A tensor, because a header may hold no more than 100 MB.
    tensors = tensors | {"details": as_tensor(json.dumps(details).encode())}
    tensors |= contents.tensors() | contents.vocabulary.to_tensors()
    write_tensors(path, tensors, max(version, contents.format_version))


def _details(tensors: Tensors) -> dict[str, Any]:
    return dict(json.loads(tensors["details"].numpy().tobytes()))


def read_details(path: Path) -> dict[str, Any]:
    """Without reading the matrices."""
    with reading(path, REMEDY):
        return _details(read_tensors(path, only=["details"]))


def load_single_file(path: Path) -> tuple[Contents, dict[str, Any], Tensors]:
    """The model, and all the file's details and tensors."""
    with reading(path, REMEDY):
        tensors = read_tensors(path)
        details = _details(tensors)
        contents = Contents.of_tensors(
            Vocabulary.from_tensors(tensors, details["integers"], details["corpus"]),
            tensors,
            config=Config(**details["config"]),
            phrases=details["phrases"] and PhraseTable.from_json(details["phrases"]),
            metrics=details["metrics"],
            summary=details["summary"],
        )
        return contents, details, tensors
