"""The clean-up of raw prose, most of it optional."""

import codecs
import functools
import re
import sys
import unicodedata
from dataclasses import replace

from .._config import DataConfig
from .passage import Passage

CLEANUP_KEYS = ("lowercase", "normalize", "split_punctuation")


def _character_class(category: str, last: int = sys.maxunicode) -> str:
    characters = map(chr, range(last + 1))
    return re.escape("".join(c for c in characters if unicodedata.category(c)[0] == category))


@functools.cache
def _punctuation(edition: int) -> re.Pattern[str]:
    """Any punctuation mark, except those within words and numbers: don't, well-known, 3.14."""
    # To `re`, combining marks and the two joiners are no part of a word.
    letter = rf"[\w{_character_class('M')}\u200c\u200d]" if edition > 1 else r"\w"
    within_word = rf"(?<=['\u2019_-])(?<={letter}.)\w"
    within_number = r"(?<=\d[.,:])\d"
    # `re` would try every character against the marks beyond U+FFFF, one by one.
    candidate = rf"[{_character_class('P', 0xFFFF)}\U00010000-\U0010ffff]"
    mark = f"({candidate})(?<=[{_character_class('P')}])"
    return re.compile(f"{mark}(?!{within_word}|{within_number})")


def clean(passage: Passage, config: DataConfig) -> Passage:
    # A byte-order mark stands where a file began, before it was joined to another.
    if config.edition > 1 and codecs.BOM_UTF8 in passage.data:
        passage = replace(
            passage, data=passage.data.replace(codecs.BOM_UTF8, b"" if passage.tokenized else b" ")
        )
    if not any(getattr(config, key) for key in CLEANUP_KEYS):
        return passage
    text = passage.data.decode(errors="surrogateescape")  # lets the ends of tokens through
    if config.normalize:
        text = unicodedata.normalize(config.normalize, text)
    if config.lowercase:
        text = text.lower()
    if config.split_punctuation and not passage.tokenized:
        text = " ".join(_punctuation(config.edition).split(text))
    return replace(passage, data=text.encode(errors="surrogateescape"))
