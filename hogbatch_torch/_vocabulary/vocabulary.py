"""The words of a model and their counts."""

import functools
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
import torch
import xxhash

from .._errors import HogBatchError
from .._files.paths import PathLike, existing
from .._files.small_text import read_small_text
from .._files.versioned import FORMAT_VERSION, read_json, reading
from .._files.writing import atomic
from .._native import classes, ops
from .arrays import (
    as_tensor,
    binary_array,
    integer_array,
    numbers_of,
    words_from_tensors,
    words_to_tensors,
)

VOCABULARY_FILE = "vocab.json"

Word = str | int


@dataclass(frozen=True)
class Vocabulary:
    tokens: pa.Array
    """The words as bytes. Integer ids are in decimal."""
    counts: np.ndarray
    integers: bool = False
    corpus: str | None = None
    """The identity of the corpus that these are the counts of, if there is one."""

    def __len__(self) -> int:
        return len(self.counts)

    @classmethod
    def of(cls, words: Sequence[Word], counts: Any, corpus: str | None = None) -> Self:
        integers = bool(words) and isinstance(words[0], int)
        names = list(map(str, words)) if integers else words
        tokens = binary_array([name.encode() if isinstance(name, str) else name for name in names])  # type: ignore[misc]
        tokens.cast(pa.large_string())  # which checks words that were given as bytes
        counts = np.array(counts, np.int64)
        if counts.shape != (len(tokens),) or (counts < 0).any():
            raise ValueError(f"{len(tokens)} words need as many counts, none of them negative")
        if len(set(words)) < len(words) or "" in words:
            raise ValueError("a word is empty or repeated")
        return cls(tokens, counts, integers, corpus)

    @functools.cached_property
    def has_counts(self) -> bool:
        """A file of vectors has none."""
        return bool(self.counts.any())

    def words(self, top: int | None = None) -> list[Any]:
        words = self.tokens[:top].cast(pa.large_string()).to_pylist()
        return list(map(int, words)) if self.integers else words

    def take(self, rows: np.ndarray) -> "Vocabulary":
        tokens = self.tokens.take(integer_array(rows))
        return Vocabulary(tokens, self.counts[rows], self.integers, self.corpus)

    def sorted(self) -> "Vocabulary":
        """By falling count, and equal counts by their bytes."""
        import pyarrow.compute as pc

        table = pa.Table.from_arrays([integer_array(self.counts), self.tokens], ["count", "token"])
        order = pc.sort_indices(table, [("count", "descending"), ("token", "ascending")])
        return self.take(numbers_of(order, np.int64))

    def trimmed(self, min_count: int, max_size: int | None) -> "Vocabulary":
        return self.take(np.flatnonzero(self.counts >= max(min_count, 1))[:max_size])

    def digest(self) -> str:
        """Of the words and their order."""
        digest = xxhash.xxh3_128()
        for tensor in words_to_tensors(self.tokens):
            digest.update(tensor.numpy().data)
        return digest.hexdigest()

    def has_same_entries(self, other: "Vocabulary") -> bool:
        is_same_kind = self.integers == other.integers
        return is_same_kind and self.tokens == other.tokens and (self.counts == other.counts).all()

    def lookup(self) -> Any:
        return classes._Lookup(*words_to_tensors(self.tokens))

    def to_tensors(self) -> dict[str, torch.Tensor]:
        data, offsets = words_to_tensors(self.tokens)
        return {"offsets": offsets, "counts": torch.tensor(self.counts), "tokens": data}

    @classmethod
    def from_tensors(
        cls, tensors: dict[str, torch.Tensor], integers: bool = False, corpus: str | None = None
    ) -> Self:
        tokens = words_from_tensors(tensors["tokens"], tensors["offsets"])
        return cls(tokens, tensors["counts"].numpy(), integers, corpus)

    def save(self, path: Path) -> None:
        """C++ spells the lists. As Python's strings, they would be a run's peak of memory."""
        words = ops._json_words(*words_to_tensors(self.tokens), not self.integers)
        counts = ops._json_numbers(as_tensor(np.ascontiguousarray(self.counts, np.int64)))
        start = json.dumps({"format_version": FORMAT_VERSION, "corpus": self.corpus})[:-1]
        with atomic(path) as file:
            file.write(start.encode())
            for key, items in (("words", words), ("counts", counts)):
                file.writelines([f', "{key}": ['.encode(), items.numpy().data, b"]"])
            file.write(b"}\n")

    @classmethod
    def load(cls, location: PathLike, encoding: str = "utf-8") -> Self:
        """From a run folder, its vocab.json, or word2vec's lines of `word count`."""
        path = existing(location)
        path = path / VOCABULARY_FILE if path.is_dir() else path
        if path.suffix.lower() != ".json":
            return cls._load_lines(path, encoding)
        content = read_json(path)
        with reading(path):
            return cls.of(content["words"], content["counts"], content["corpus"])

    @classmethod
    def _load_lines(cls, path: Path, encoding: str) -> Self:
        counts: dict[str, int] = {}
        for number, line in enumerate(read_small_text(path, encoding).split("\n"), 1):
            if not line.strip():
                continue
            word, _, count = line.replace("\t", " ").rstrip().rpartition(" ")
            word = word.strip(" ")
            if not (word and count.isdecimal() and len(count) < 19) or word in counts:
                raise HogBatchError(
                    f"{path}, line {number}: expected a new word and its count, got {line!r:.80}. "
                    "Mend or remove the line."
                )
            counts[word] = int(count)
        return cls.of(list(counts), list(counts.values()))
