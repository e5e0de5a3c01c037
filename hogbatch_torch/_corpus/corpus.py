"""The text of a run, share by share: as passages, or as ids."""

import json
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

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
        self.seen: dict[int, int] = {}
        """What each share gave when it was first read: its checksum, or a stream's length."""
        self._rechecked: set[int] = set()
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
        part, digest, size = self.shares[share].part, xxhash.xxh3_64(), 0
        for passage in self.shares[share].passages():
            digest.update(passage.data)
            size += len(passage.data)
            passage = clean(passage, self.config)
            yield self.phrases.join(passage) if self.phrases else passage
        # A stream may shuffle its sentences anew for each pass.
        found = size if part.size is None else digest.intdigest()
        if self.seen.setdefault(share, found) != found:
            raise HogBatchError(
                f"The text changed between passes in {part.name}. Train on a copy that stays "
                "as it is."
            )

    def recheck(self, share: int) -> None:
        """A file's times change with `chmod` or `touch` too, so only its content can tell."""
        if share not in self._rechecked and self.shares[share].part.may_have_changed():
            self._rechecked.add(share)
            for _ in self.passages(share):
                pass

    def content_digests(self) -> list[str]:
        """Of all of each part, which for a file means reading it, unless the cache knows."""
        entry = self.cache_entry("counts", "content")
        if entry and (stored := entry.load("digests")) is not None:
            return list(json.loads(stored.tobytes()))
        digests = [part.content_digest() for part in self.parts]
        if entry:
            list(entry.store("digests", [np.frombuffer(json.dumps(digests).encode(), np.uint8)]))
        return digests


class EncodedCorpus:
    """A corpus as ids, with SENTENCE_END after each sentence."""

    def __init__(self, corpus: Corpus, vocabulary: Vocabulary, bytes_to_leave: int = 0) -> None:
        """The cache of ids leaves this much of its disk free."""
        self.corpus, self._vocabulary = corpus, vocabulary
        self._cache = corpus.cache_entry("ids", vocabulary.digest())
        if self._cache:
            self._cache.bytes_to_leave = bytes_to_leave
        self._lookup: Any = None

    def ids(self, share: int) -> Iterator[np.ndarray]:
        if self._cache is None:
            return self._encode(share)
        name = f"{share}.ids"
        if (cached := self._cache.load_ids(name)) is None:
            return self._cache.store(name, self._encode(share))
        self.corpus.recheck(share)
        return cached

    def _encode(self, share: int) -> Iterator[np.ndarray]:
        if self._lookup is None:
            self._lookup = self._vocabulary.lookup()
        in_sentence = False
        for passage in self.corpus.passages(share):
            ids = self._lookup.ids(as_tensor(passage.data), passage.tokenized, in_sentence).numpy()
            if len(ids):
                in_sentence = bool(ids[-1] != SENTENCE_END)
                yield ids
