"""A model as values that pickle without naming anything private."""

from typing import Any

import torch

from ..._config import stored_values
from ..._files.versioned import NEWEST_VERSION, check_version
from ..._vocabulary.phrase_table import PhraseTable
from ..._vocabulary.vocabulary import Vocabulary
from ..contents import Contents
from .single_file import stored_config


def _alone(tensor: torch.Tensor) -> torch.Tensor:
    """torch pickles all the memory that a view lies in, and does so again for each view."""
    return tensor if tensor.untyped_storage().nbytes() == tensor.nbytes else tensor.clone()


def to_plain(contents: Contents) -> dict[str, Any]:
    contents.own_all()
    vocabulary = contents.vocabulary
    return {
        "format_version": NEWEST_VERSION,
        "words": vocabulary.words(),
        "counts": vocabulary.counts.tolist(),
        "corpus": vocabulary.corpus,
        "matrices": {name: _alone(tensor) for name, tensor in contents.tensors().items()},
        "config": contents.config and stored_values(contents.config),
        "phrases": None if contents.phrases is None else contents.phrases.to_json(),
        "ngram_encoding": contents.ngram_encoding,
        "metrics": contents.metrics,
        "summary": contents.summary,
    }


def from_plain(state: dict[str, Any]) -> Contents:
    if "_run" in state:
        return _from_first_release(state["_run"])
    check_version("The pickled model", state["format_version"])
    return Contents.of_tensors(
        Vocabulary.of(state["words"], state["counts"], state["corpus"]),
        state["matrices"],
        config=stored_config(state["config"]),
        phrases=state["phrases"] and PhraseTable.from_json(state["phrases"]),
        ngram_encoding=state.get("ngram_encoding"),
        metrics=state["metrics"],
        summary=state["summary"],
    )


def _from_first_release(contents: Contents) -> Contents:
    """It pickled its own objects, with a `Phrases` in the place of the table."""
    if contents.phrases is not None:
        state: Any = contents.phrases.__getstate__()
        contents.phrases = PhraseTable(state["_passes"], state["_delimiter"], state["_cleanup"])
    return contents
