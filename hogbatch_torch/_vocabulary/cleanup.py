"""The optional clean-up of raw prose."""

import functools
import re
import sys
import unicodedata
from dataclasses import replace

from .._config import DataConfig
from .passage import Passage

CLEANUP_KEYS = ("lowercase", "normalize", "split_punctuation")


@functools.cache
def _punctuation() -> re.Pattern[str]:
    """Any punctuation mark, except those within words and numbers: don't, well-known, 3.14."""
    marks = "".join(
        char for char in map(chr, range(sys.maxunicode + 1)) if unicodedata.category(char)[0] == "P"
    )
    within_word = r"(?<=\w['\u2019_-])\w"
    within_number = r"(?<=\d[.,:])\d"
    return re.compile(f"([{re.escape(marks)}])(?!{within_word}|{within_number})")


def clean(passage: Passage, config: DataConfig) -> Passage:
    if not any(getattr(config, key) for key in CLEANUP_KEYS):
        return passage
    text = passage.data.decode(errors="surrogateescape")  # lets the ends of tokens through
    if config.normalize:
        text = unicodedata.normalize(config.normalize, text)
    if config.lowercase:
        text = text.lower()
    if config.split_punctuation and not passage.tokenized:
        text = " ".join(_punctuation().split(text))
    return replace(passage, data=text.encode(errors="surrogateescape"))
