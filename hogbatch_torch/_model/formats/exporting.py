"""Writes a model in the format that is asked for, or that the file's name asks for."""

from ..._console import log
from ..._errors import HogBatchError
from .run_folder import require_outside_runs
from .table import ENDINGS, FORMATS, format_by_ending
from .writers import Export


def write_export(export: Export, format_name: str | None) -> None:
    require_outside_runs(export.path)
    name = format_name.lower() if format_name else format_by_ending(export.path)
    if name not in FORMATS:
        raise HogBatchError(
            f"Cannot tell in which format to write {export.path}. End its name with one of "
            f"{', '.join(ENDINGS)}, or give the format: {', '.join(FORMATS)}."
        )
    if export.weighting != "mean" and not FORMATS[name].takes_weighting:
        raise HogBatchError(
            f"The {name} format holds the vectors of words, and no weights for a text. Leave "
            "weighting out, or give format='model2vec'."
        )
    FORMATS[name].module().write(export)
    if export.contents.subwords is not None and not FORMATS[name].keeps_ngrams:
        log.warning(
            f"The {name} format holds no n-grams, so in {export.path} only the vocabulary's words "
            "have vectors. To keep the subwords, give format='fasttext' (--format fasttext)."
        )
