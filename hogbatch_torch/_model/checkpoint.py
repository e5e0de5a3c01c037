"""A checkpoint: one file, so that one rename replaces it."""

import json
from pathlib import Path
from typing import Any

from .._config import Config, stored_values
from .._files.versioned import reading
from .._vocabulary.arrays import as_tensor
from .._vocabulary.phrase_table import PhraseTable
from .._vocabulary.vocabulary import Vocabulary
from .contents import Contents
from .tensors import read_tensors, write_tensors

CHECKPOINT = "checkpoint.safetensors"


def save_checkpoint(folder: Path, contents: Contents, position: dict[str, Any]) -> None:
    """`position` is what training needs to go on. It must fit in JSON."""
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
    tensors = contents.tensors() | contents.vocabulary.to_tensors() | extra
    write_tensors(folder / CHECKPOINT, tensors, contents.format_version)


def load_checkpoint(folder: Path) -> tuple[Contents, dict[str, Any]]:
    path = folder / CHECKPOINT
    with reading(path, "Restore it from a copy, or delete it to start again."):
        tensors = read_tensors(path)
        details = json.loads(tensors["details"].numpy().tobytes())
        contents = Contents.of_tensors(
            Vocabulary.from_tensors(tensors, details["integers"], details["corpus"]),
            tensors,
            config=Config(**details["config"]),
            phrases=details["phrases"] and PhraseTable.from_json(details["phrases"]),
            metrics=details["metrics"],
            summary=details["summary"],
        )
        return contents, dict(details["state"])
