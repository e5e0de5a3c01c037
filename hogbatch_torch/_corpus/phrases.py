"""Finds pairs of words that belong together, and joins them."""

import functools
import logging
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import pyarrow as pa

from .._config import Config, given_values
from .._console import at_least
from .._errors import HogBatchError
from .._files.paths import PathLike, existing
from .._files.separators import TOKEN_END
from .._files.versioned import fingerprint, read_json, reading, write_json
from .._machine import default_threads, using_threads
from .._native import classes
from .._reading.rows import row_passages
from .._vocabulary.arrays import as_tensor, words_to_tensors
from .._vocabulary.cleanup import CLEANUP_KEYS
from .._vocabulary.passage import Passage
from .corpus import Corpus
from .counting import Census, take_census
from .group import Group

PHRASES_FILE = "phrases.json"

Pairs = dict[tuple[str, str], float]


def _scored_pairs(census: Census, min_count: int, threshold: float) -> Pairs:
    import pyarrow.compute as pc

    tokens, counts = census.vocabulary.tokens, census.vocabulary.counts
    is_pair = pc.match_substring(tokens, TOKEN_END)
    halves = pc.split_pattern(tokens.filter(is_pair), TOKEN_END)
    first, second = (pc.list_element(halves, half) for half in (0, 1))
    # A word that was pruned has no count, which makes its pairs' scores NaN.
    first_count, second_count = (
        pa.array(counts * 1.0).take(pc.index_in(words, tokens)).to_numpy(zero_copy_only=False)
        for words in (first, second)
    )
    together = counts[is_pair.to_numpy(zero_copy_only=False)]
    scores = (together - min_count) / (first_count * second_count) * census.distinct
    (best,) = (scores > threshold).nonzero()
    best = best[(-scores[best]).argsort(kind="stable")]
    words = (half.take(best).cast(pa.large_string()).to_pylist() for half in (first, second))
    return dict(zip(zip(*words, strict=True), scores[best].tolist(), strict=True))


class Phrases:
    """Pairs of words to join into one token. `Phrases.find` and `Phrases.load` make one."""

    def __init__(
        self, passes: list[Pairs], delimiter: str, cleanup: Mapping[str, Any] | None = None
    ) -> None:
        self._passes, self._delimiter, self._cleanup = passes, delimiter, dict(cleanup or {})

    @classmethod
    def find(
        cls,
        source: Any = None,
        /,
        *,
        threshold: float = 10.0,
        delimiter: str = "_",
        **options: Any,
    ) -> Self:
        """Finds the pairs that score above `threshold`. `options` are config keys.

        With `data.phrases` among them, earlier phrases are joined first, and so grow longer.
        """
        config = Config(**options)
        config = config if source is None else config.replace(data={"source": source})
        if not 0 <= threshold < math.inf:
            raise HogBatchError(f"threshold must be a number from 0 up, not {threshold}.")
        config, earlier = with_phrases(config)
        level = logging.INFO if config.progress else logging.WARNING
        with at_least(level), using_threads(config.threads or default_threads()):
            corpus = Corpus(config.data, earlier)
            census = take_census(corpus, Group(), config.min_count, pairs=True)
        if census.vocabulary.integers:
            raise HogBatchError("Phrases are made of words. Give the ids as strings.")
        if earlier and earlier._delimiter != delimiter:
            raise HogBatchError(f"data.phrases has the delimiter {earlier._delimiter!r}. Use that.")
        found = _scored_pairs(census, config.min_count, threshold)
        cleanup = {key: getattr(config.data, key) for key in CLEANUP_KEYS}
        return cls([*(earlier._passes if earlier else []), found], delimiter, cleanup)

    @property
    def scores(self) -> dict[str, float]:
        """Each phrase with its score, the best of each pass first."""
        pairs = (item for found in self._passes for item in found.items())
        return {self._delimiter.join(pair): score for pair, score in pairs}

    def __len__(self) -> int:
        return sum(map(len, self._passes))

    def __repr__(self) -> str:
        return f"<Phrases: {len(self):,}>"

    def apply(self, sentence: str | Iterable[str]) -> list[str]:
        """The tokens of a sentence, with its phrases joined."""
        tokens = sentence.split() if isinstance(sentence, str) else list(sentence)
        data = b"".join(
            self._join(passage).data for passage in row_passages([tokens], None, "sentence")
        )
        return [token.decode() for token in data[:-1].split(TOKEN_END) if token]

    def save(self, path: PathLike) -> None:
        write_json(Path(os.path.expanduser(path)), self._to_json())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """From a file that `save` wrote, or from a run that used phrases."""
        file = existing(path)
        file = existing(file / PHRASES_FILE) if file.is_dir() else file
        with reading(file):
            return cls._from_json(read_json(file))

    def _to_json(self) -> dict[str, Any]:
        passes = [[[*pair, score] for pair, score in found.items()] for found in self._passes]
        return {"delimiter": self._delimiter, "cleanup": self._cleanup, "passes": passes}

    @classmethod
    def _from_json(cls, content: dict[str, Any]) -> Self:
        passes = [
            {(str(first), str(second)): float(score) for first, second, score in rows}
            for rows in content["passes"]
        ]
        return cls(passes, str(content["delimiter"]), content["cleanup"])

    @functools.cached_property
    def _lookups(self) -> list[Any]:
        keys = ([a.encode() + TOKEN_END + b.encode() for a, b in found] for found in self._passes)
        return [classes._Lookup(*words_to_tensors(pa.array(k, pa.large_binary()))) for k in keys]

    def _digest(self) -> str:
        return fingerprint(self._delimiter, [list(found) for found in self._passes])

    def _join(self, passage: Passage) -> Passage:
        for lookup in self._lookups:
            joined = lookup.join(as_tensor(passage.data), passage.tokenized, self._delimiter)
            passage = Passage(joined.numpy().tobytes(), "tokens")
        return passage


def with_phrases(config: Config) -> tuple[Config, Phrases | None]:
    """The config's phrases, and the config with the clean-up that they were found under."""
    given = config.data.phrases
    if given is None:
        return config, None
    if not isinstance(given, str | Phrases):
        raise HogBatchError("data.phrases must be a file from `hogbatch phrases` or a Phrases.")
    phrases = Phrases.load(given) if isinstance(given, str) else given
    cleanup = {f"data.{key}": value for key, value in phrases._cleanup.items()}
    return config.replace(**cleanup | given_values(config)), phrases
