"""The text of a run, share by share: as passages, or as ids."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._config import DataConfig
from .._errors import HogBatchError
from .._files.versioned import fingerprint
from .._reading.sources import open_source
from .._vocabulary.arrays import as_tensor
from .._vocabulary.cleanup import CLEANUP_KEYS, clean
from .._vocabulary.passage import Passage
from .._vocabulary.phrase_table import PhraseTable
from .._vocabulary.vocabulary import Vocabulary
from .cache import Entry
from .shares import cut_into_shares

SENTENCE_END = -1

# The keys of `data` that decide which tokens a source yields.
READING_KEYS = (
    *("split", "subset", "column", "format", "delimiter", "quoted", "encoding", "errors"),
    *CLEANUP_KEYS,
)


class Corpus:
    def __init__(
        self,
        config: DataConfig,
        phrases: PhraseTable | None = None,
        ranks: int = 1,
        ignored: Collection[Path] = (),
    ) -> None:
        self.config, self.phrases, self.layout_ranks = config, phrases, ranks
        self.parts = open_source(config, ignored)
        self.shares = cut_into_shares(self.parts, ranks)
        self._bytes_seen: dict[int, int] = {}
        reading = (
            [getattr(config, key) for key in READING_KEYS],
            phrases.digest() if phrases else None,
            config.edition,
        )
        self.identity = fingerprint([part.identity for part in self.parts], reading)
        stamps = [part.stamp for part in self.parts]
        layout = [(share.index, share.count, share.stripes) for share in self.shares]
        self._cache_key = fingerprint(stamps, reading, layout) if all(stamps) else None

    def is_known_as(self, identity: str | None) -> bool:
        """Never true of a stream, which cannot be told from another without reading it."""
        return identity == self.identity and all(part.identity for part in self.parts)

    def cache_entry(self, kind: str, *facts: Any) -> Entry | None:
        """Where to keep something that follows from this text and these facts."""
        if not self.config.cache:
            return None
        name = self._cache_key and f"{kind}-{fingerprint(self._cache_key, *facts)}"
        others = f" and {len(self.parts) - 1} more" if len(self.parts) > 1 else ""
        return Entry(self.config, name, f"{kind} of {self.parts[0].name}{others}")

    def passages(self, share: int) -> Iterator[Passage]:
        self.check_unchanged(share)
        size = 0
        for passage in self.shares[share].passages():
            size += len(passage.data)
            passage = clean(passage, self.config)
            yield self.phrases.join(passage) if self.phrases else passage
        self.check_unchanged(share, self._bytes_seen.setdefault(share, size) != size)

    def check_unchanged(self, share: int, length_differs: bool = False) -> None:
        part = self.shares[share].part
        if length_differs or part.has_changed():
            raise HogBatchError(
                f"The text changed between passes in {part.name}. Train on a copy that stays "
                "as it is."
            )


class EncodedCorpus:
    """A corpus as ids, with SENTENCE_END after each sentence."""

    def __init__(self, corpus: Corpus, vocabulary: Vocabulary) -> None:
        self.corpus, self._vocabulary = corpus, vocabulary
        self._cache = corpus.cache_entry("ids", vocabulary.digest())
        self._lookup: Any = None

    def ids(self, share: int) -> Iterator[np.ndarray]:
        if self._cache is None:
            return self._encode(share)
        self.corpus.check_unchanged(share)
        name = f"{share}.ids"
        return self._cache.load_ids(name) or self._cache.store(name, self._encode(share))

    def _encode(self, share: int) -> Iterator[np.ndarray]:
        if self._lookup is None:
            self._lookup = self._vocabulary.lookup()
        in_sentence = False
        for passage in self.corpus.passages(share):
            ids = self._lookup.ids(as_tensor(passage.data), passage.tokenized, in_sentence).numpy()
            if len(ids):
                in_sentence = bool(ids[-1] != SENTENCE_END)
                yield ids
