"""The counting pass, over all ranks."""

import contextlib
import json
import time
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import safetensors.torch
import xxhash

from .._console import Bar, log
from .._errors import HogBatchError
from .._files.separators import token_too_long
from .._machine import memory_limit
from .._native import classes
from .._vocabulary.arrays import as_tensor
from .._vocabulary.passage import Passage
from .._vocabulary.vocabulary import Vocabulary
from .corpus import Corpus
from .group import Group
from .junk import diagnose
from .prefetch import Prefetch
from .shares import deal

_TOKENS_TO_DIAGNOSE = 5000


@dataclass
class Census:
    vocabulary: Vocabulary
    """The words that reach `min_count`, sorted."""
    tokens: int
    distinct: int
    highest_count: int
    pruned_at: int
    checksums: list[int]
    """Of each part's text."""
    seen: list[tuple[int, int]]
    """The items of `Corpus.seen`."""
    junk: str | None = None
    """What seems to have gone wrong in reading the text, if anything."""

    def to_bytes(self) -> bytes:
        facts = {**vars(self), "vocabulary": self.vocabulary.integers}
        tensors = self.vocabulary.to_tensors() | {"facts": as_tensor(json.dumps(facts).encode())}
        return safetensors.torch.save({name: tensor.clone() for name, tensor in tensors.items()})

    @classmethod
    def from_bytes(cls, data: bytes) -> "Census":
        tensors = safetensors.torch.load(data)
        facts = json.loads(tensors["facts"].numpy().tobytes())
        return cls(**facts | {"vocabulary": Vocabulary.from_tensors(tensors, facts["vocabulary"])})


def _new_counter(corpus: Corpus, pairs: bool) -> Any:
    given = corpus.config.count_memory_mb
    return classes._Counter(given << 20 if given else memory_limit() // 4, pairs)


def _items(counter: Any, min_count: int) -> dict[str, Any]:
    return dict(zip(("tokens", "offsets", "counts"), counter.items(min_count), strict=True))


def _passages(
    corpus: Corpus, shares: Sequence[int]
) -> Generator[tuple[int, Passage, int], None, None]:
    for share in shares:
        for passage in corpus.passages(share):
            yield share, passage, xxhash.xxh3_64_intdigest(passage.data)


def _count_own_shares(corpus: Corpus, group: Group, counter: Any) -> dict[str, Any]:
    mine = deal([share.size for share in corpus.shares], group.size)[group.rank]
    sizes = [corpus.shares[share].size for share in mine]
    before = dict(zip(mine, np.cumsum([0, *sizes]), strict=False))
    part_numbers = {id(part): number for number, part in enumerate(corpus.parts)}
    checksums, kinds = [0] * len(corpus.parts), set()
    tokens, current, read, started = 0, -1, 0, time.perf_counter()
    with (
        Prefetch(lambda: _passages(corpus, mine)) as passages,
        contextlib.closing(Bar("counting")) as bar,
    ):
        while item := passages.next(group.check):
            group.check()
            number, passage, checksum = item
            share = corpus.shares[number]
            try:
                tokens += counter.add(as_tensor(passage.data), passage.tokenized)
            except (ValueError, RuntimeError) as error:
                raise (
                    token_too_long(share.part.name) if "a token is" in str(error) else error
                ) from None
            checksums[part_numbers[id(share.part)]] += checksum
            kinds.add(passage.kind == "integers")
            read, current = len(passage.data) + read * (number == current), number
            fraction = (before[number] + min(read, 0.99 * share.size)) / sum(sizes)
            bar.show(fraction, tokens / (time.perf_counter() - started) * group.size)
        bar.show(1.0, tokens / (time.perf_counter() - started) * group.size)
    return {
        "tokens": tokens,
        "checksums": checksums,
        "seen": list(corpus.seen.items()),
        "kinds": list(kinds),
        "pruned_at": counter.pruned_at(),
    }


def _diagnose(counter: Any, census: Census) -> str | None:
    """By the commonest words, and by a sample of the rare ones if those are much of the text."""
    common = census.vocabulary.take(np.arange(min(len(census.vocabulary), _TOKENS_TO_DIAGNOSE)))
    words, counts = common.words(), common.counts.tolist()
    if 2 * sum(counts) < census.tokens:
        everything = Vocabulary.from_tensors(_items(counter, 1))
        step = len(everything) // _TOKENS_TO_DIAGNOSE + 1
        rare = everything.take(np.arange(0, len(everything), step)).words()
        words, counts = (
            words + rare,
            counts + [(census.tokens - sum(counts)) / max(len(rare), 1)] * len(rare),
        )
    return diagnose(words, counts)


def _count(corpus: Corpus, group: Group, min_count: int, pairs: bool) -> Census:
    counter = _new_counter(corpus, pairs)
    reports = group.gather(_count_own_shares(corpus, group, counter))
    # Rank 0 alone merges, so that no difference in memory can give two vocabularies.
    for rank in range(1, group.size):
        own = safetensors.torch.save(_items(counter, 1)) if rank == group.rank else b""
        data = group.broadcast_bytes(own, rank)
        if group.rank == 0:
            items = safetensors.torch.load(data)
            counter.merge(items["tokens"], items["offsets"], items["counts"])
    kinds = {kind for report in reports for kind in report["kinds"]}
    if len(kinds) > 1:
        raise HogBatchError("data.source mixes integer ids with strings. Give one kind only.")
    checksums = zip(*(report["checksums"] for report in reports), strict=True)
    distinct, highest_count = counter.summary()
    census = Census(
        Vocabulary.from_tensors(_items(counter, min_count), kinds == {True}).sorted(),
        sum(report["tokens"] for report in reports),
        distinct,
        highest_count,
        max(counter.pruned_at(), *(report["pruned_at"] for report in reports)),
        [sum(values) % 2**64 for values in checksums],
        [item for report in reports for item in report["seen"]],
    )
    if not pairs and not census.vocabulary.integers:
        census.junk = _diagnose(counter, census)
    return Census.from_bytes(group.broadcast_bytes(census.to_bytes())) if group.size > 1 else census


def take_census(corpus: Corpus, group: Group, min_count: int, pairs: bool = False) -> Census:
    """Counts the tokens, and with `pairs` their neighbours too, unless the cache has them."""
    cache = corpus.cache_entry("counts", min_count, pairs, corpus.config.count_memory_mb)
    census = None
    if cache and (data := cache.load("census")) is not None:
        with contextlib.suppress(Exception):  # a damaged entry is counted again
            census = Census.from_bytes(data.tobytes())
    if all(group.gather(census is not None)):
        assert census is not None
        log.info("Using the counts in the cache.")
    else:
        census = _count(corpus, group, min_count, pairs)
        if cache and not census.pruned_at:
            list(cache.store("census", [np.frombuffer(census.to_bytes(), np.uint8)]))
    if census.pruned_at:
        log.warning(
            f"The text has too many distinct tokens for memory, so rare words (counts up to "
            f"{census.pruned_at} at the time) were pruned while counting, and small counts are "
            "too low. Raise data.count_memory_mb for exact counts."
        )
    corpus.seen.update(census.seen)
    census.vocabulary = replace(census.vocabulary, corpus=corpus.identity)
    return census
