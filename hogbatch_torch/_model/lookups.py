"""Words to vectors. It works in NumPy, whose calls take a fraction of the time of torch's."""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from .._console import log
from .._errors import HogBatchError, unknown_word
from .._native import ops
from .._vocabulary.arrays import binary_array, numbers_of
from .._vocabulary.row_lists import RowLists, offsets_of
from .arguments import is_word, listed, plain
from .contents import Contents
from .tensors import row_slices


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
        if is_word(words):
            return self._hand_out(self._look_up([words])[0])
        return self._hand_out(self._look_up(listed(words, "a word or a list of words")))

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
        unknown = self._tokens_of([word for word in words if word not in self])
        vectors[~is_known] = self._contents.compose(unknown).numpy()
        return vectors

    @staticmethod
    def _tokens_of(words: list[Any]) -> pa.Array:
        return binary_array([plain(word).encode(errors="surrogatepass") for word in words])

    def _find(self, words: list[Any]) -> np.ndarray:
        """The row of each string or int, or -1."""
        rows = map(self.word_to_index.get, words, itertools.repeat(-1))
        found = np.fromiter(rows, np.int32, len(words))
        for word in {words[place] for place in np.flatnonzero(found < 0).tolist()}:
            self._refuse_other_kind(word)
        return found

    def _refuse_other_kind(self, unknown: Any) -> None:
        """7 is not "7", but whoever gives one means the other, and it must not be passed over."""
        meant: int | str | None
        if self._contents.vocabulary.integers:
            is_id = isinstance(unknown, str) and re.fullmatch(r"-?[0-9]{1,40}", unknown)
            kind, meant = "ints", int(unknown) if is_id else None
        else:
            kind, meant = "strings", str(unknown)
        if meant in self.word_to_index:
            raise HogBatchError(
                f"This model's ids are {kind}, so it has {meant!r} and not {unknown!r}. Give them "
                f"as {kind}."
            )

    @functools.cached_property
    def _word_array(self) -> np.ndarray:
        return np.array(self.words, object)

    def _means(
        self, lists: RowLists, places: Tensor, unknown: pa.Array, weights: Tensor | None = None
    ) -> Tensor:
        """The mean vector of each list, or zeros. `weights` has a factor for each word.

        A row of -1 is left out, unless it is at one of `places`. Those stand for the tokens in
        `unknown`, which get their vectors from subwords.
        """
        offsets, rows = lists
        is_counted = rows >= 0
        if self._has_all_vectors:
            sums = ops._sum_lists(self._first_vectors(), offsets, rows, weights)
        else:  # composes only the words that are here
            used, numbers = rows.clamp(min=0).unique(return_inverse=True)
            vectors = torch.from_numpy(self._vectors_at(used.numpy()))
            numbers = numbers.int().masked_fill_(~is_counted, -1)
            sums = ops._sum_lists(
                vectors, offsets, numbers, None if weights is None else weights[used]
            )
        if len(unknown):
            distinct, numbers = unknown.dictionary_encode(), torch.full_like(rows, -1)
            numbers[places] = torch.tensor(numbers_of(distinct.indices, np.int32))
            sums += ops._sum_lists(self._contents.compose(distinct.dictionary), offsets, numbers)
            is_counted[places] = True
        return sums.div_(offsets_of(is_counted)[offsets].diff().clamp(min=1)[:, None])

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

    def _current_contents(self) -> Contents:
        """The contents, with any change that was made to composed vectors in place."""
        contents = self._contents
        if contents.subwords is None or "_vectors" not in vars(self):
            return contents
        vectors, changed = self._vectors.detach(), 0
        for part in row_slices(vectors):
            composed = contents.compose(contents.vocabulary.tokens[part], contents.w_in[part])
            rows = part.start + np.flatnonzero((vectors[part] != composed).any(1).numpy())
            if len(rows):
                contents.own("w_in")
                contents.set_vectors(rows, vectors[rows])
                vectors[part] = contents.compose(
                    contents.vocabulary.tokens[part], contents.w_in[part]
                )
                changed += len(rows)
        if changed:
            log.warning(
                f"The vectors of {changed:,} words have been changed, and their own rows now hold "
                "that change. The n-grams are as they were, and so are unknown words' vectors."
            )
        return contents

    def _first_vectors(self, count: int | None = None) -> Tensor:
        """Without a copy where that can be."""
        is_part = count is not None and count < len(self)
        if "_vectors" not in vars(self) and (is_part or self._contents.subwords is None):
            return self._contents.vectors(count).detach()
        return self._vectors.detach()[:count]

    def _has_vector(self, word: Any) -> bool:
        has_subwords, word = self._contents.subwords is not None, plain(word)
        return word in self or (has_subwords and isinstance(word, str) and word != "")

    def _row(self, word: Any) -> int:
        """-1 for a word that only its subwords give a vector."""
        if type(word) is str and (row := self.word_to_index.get(word)) is not None:
            return row
        if not self._has_vector(word):
            raise unknown_word(plain(word), self.word_to_index)
        return self.word_to_index.get(plain(word), -1)
