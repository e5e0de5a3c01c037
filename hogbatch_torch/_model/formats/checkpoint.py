"""A checkpoint: one file, so that one rename replaces it."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..._config import Config, stored_values
from ..._files.versioned import reading
from ..._vocabulary.arrays import as_tensor
from ..._vocabulary.phrase_table import PhraseTable
from ..._vocabulary.vocabulary import Vocabulary
from ..contents import Contents
from .tensor_file import read_tensors, write_tensors

CHECKPOINT = "checkpoint.safetensors"
_MOMENTUM = ("momentum_in", "momentum_out")
_REMEDY = "Restore it from a copy, or delete it to start again."


class Checkpoint(NamedTuple):
    contents: Contents
    position: dict[str, Any]
    """What training needs to go on. It must fit in JSON."""
    momentum: Sequence[torch.Tensor] = ()
    """Of each table, if the ranks had any."""


def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    contents, position, momentum = checkpoint
    contents.require_finite()
    details = {
        "state": position,
        "integers": contents.vocabulary.integers,
        "corpus": contents.vocabulary.corpus,
        "config": contents.config and stored_values(contents.config),
        "phrases": None if contents.phrases is None else contents.phrases.to_json(),
        "metrics": contents.metrics,
        "summary": contents.summary,
    }
    # A tensor, because a header may hold no more than 100 MB.
    extra = {"details": as_tensor(json.dumps(details).encode())}
    extra |= zip(_MOMENTUM, momentum, strict=False)
    tensors = contents.tensors() | contents.vocabulary.to_tensors() | extra
    write_tensors(folder / CHECKPOINT, tensors, contents.format_version)


def _details(tensors: dict[str, torch.Tensor]) -> Any:
    return json.loads(tensors["details"].numpy().tobytes())


def peek_position(folder: Path) -> dict[str, Any]:
    """Without reading the matrices."""
    with reading(folder / CHECKPOINT, _REMEDY):
        return dict(_details(read_tensors(folder / CHECKPOINT, only=["details"]))["state"])


def load_checkpoint(folder: Path) -> Checkpoint:
    path = folder / CHECKPOINT
    with reading(path, _REMEDY):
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
        momentum = [tensors[name] for name in _MOMENTUM if name in tensors]
        return Checkpoint(contents, dict(details["state"]), momentum)
