"""Words to vectors. It works in NumPy, whose calls take a fraction of the time of torch's."""

import functools
import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import unknown_word
from .._vocabulary.arrays import binary_array
from .contents import Contents


def plain(word: Any) -> Any:
    """A 0-dimensional tensor would hash by its address."""
    return word.item() if getattr(word, "ndim", None) == 0 else word


def is_word(item: Any) -> bool:
    return isinstance(item, str) or isinstance(plain(item), str | numbers.Integral)


class Lookups:
    """The base of `Model`."""

    _contents: Contents
    _hand_out: Any = staticmethod(torch.from_numpy)

    @functools.cached_property
    def words(self) -> list[Any]:
        """Strings, or ints for a model of ids, by falling count."""
        return self._contents.vocabulary.words()

    @functools.cached_property
    def word_to_index(self) -> dict[Any, int]:
        """Each word's row in `vectors`."""
        return {word: row for row, word in enumerate(self.words)}

    @property
    def dim(self) -> int:
        """The length of a vector."""
        return self._contents.w_in.shape[1]

    def __len__(self) -> int:
        return len(self._contents.vocabulary)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.words)

    def __contains__(self, word: object) -> bool:
        if isinstance(word, str):
            return word in self.word_to_index
        return is_word(word) and plain(word) in self.word_to_index

    def __getitem__(self, words: Any) -> Tensor:
        """A copy of a word's vector, or a matrix for several words. With subwords, any word."""
        direct_type, rows, array = self._direct
        if type(words) is direct_type:
            if (row := rows.get(words)) is None:
                raise unknown_word(words, rows)
            return self._hand_out(array[row].copy())
        return self._hand_out(self._look_up([words])[0] if is_word(words) else self._look_up(words))

    @functools.cached_property
    def _direct(self) -> tuple[type | None, dict[Any, int], Any]:
        """All that the commonest look-up needs, since each attribute costs a tenth of its time."""
        if self._contents.subwords is not None:
            return None, {}, None
        return int if self._contents.vocabulary.integers else str, self.word_to_index, self._array

    def _look_up(self, words: Iterable[Any]) -> np.ndarray:
        words = list(words)
        rows = [self._row(word) for word in words]
        if -1 not in rows:
            return self._vectors_at(rows)
        is_known = np.array(rows) >= 0
        vectors = np.empty((len(words), self.dim), np.float32)
        vectors[is_known] = self._vectors_at([row for row in rows if row >= 0])
        unknown = [word.encode(errors="surrogatepass") for word in words if word not in self]
        vectors[~is_known] = self._contents.compose(binary_array(unknown)).numpy()
        return vectors

    def _vectors_at(self, rows: Any) -> np.ndarray:
        if self._has_all_vectors:
            return self._array[rows]
        rows = np.asarray(rows, np.int64)
        tokens = self._contents.vocabulary.take(rows).tokens
        return self._contents.compose(tokens, self._contents.w_in[rows]).numpy()

    @functools.cached_property
    def _vectors(self) -> Tensor:
        """Made on first need: training pads its rows, and a mapped file may exceed the memory."""
        contents = self._contents
        return contents.own("w_in") if contents.subwords is None else contents.vectors()

    @functools.cached_property
    def _array(self) -> np.ndarray:
        return self._vectors.detach().numpy()

    @property
    def _has_all_vectors(self) -> bool:
        return self._contents.subwords is None or "_vectors" in vars(self)

    def _first_vectors(self, count: int | None = None) -> Tensor:
        """Without a copy where that can be."""
        is_part = count is not None and count < len(self)
        if "_vectors" not in vars(self) and (is_part or self._contents.subwords is None):
            return self._contents.vectors(count).detach()
        return self._vectors.detach()[:count]

    def _has_vector(self, word: Any) -> bool:
        has_subwords = self._contents.subwords is not None
        return word in self or (has_subwords and isinstance(word, str) and word != "")

    def _row(self, word: Any) -> int:
        """-1 for a word that only its subwords give a vector."""
        if type(word) is str and (row := self.word_to_index.get(word)) is not None:
            return row
        if not self._has_vector(word):
            raise unknown_word(plain(word), self.word_to_index)
        return self.word_to_index.get(plain(word), -1)
