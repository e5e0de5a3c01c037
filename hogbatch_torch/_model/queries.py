"""Looking words up, and finding their neighbours. Names and answers are gensim's."""

import difflib
import functools
import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._console import log
from .._errors import HogBatchError, UnknownWordError
from .._vocabulary.arrays import binary_array
from .contents import Contents

_WORDS_TO_SUGGEST_FROM = 100_000


def unit(vectors: Tensor) -> Tensor:
    return torch.nn.functional.normalize(vectors, dim=-1, eps=1e-30)


def _plain(word: Any) -> Any:
    """A 0-dimensional tensor would hash by its address."""
    return word.item() if getattr(word, "ndim", None) == 0 else word


def _is_word(item: Any) -> bool:
    return isinstance(_plain(item), str | numbers.Integral)


class Queries:
    """The base of `Model`."""

    _contents: Contents

    @functools.cached_property
    def words(self) -> list[Any]:
        """Strings, or ints for a model of ids, by falling count."""
        return self._contents.vocabulary.words()

    @functools.cached_property
    def word_to_index(self) -> dict[Any, int]:
        """Each word's row in `vectors`."""
        return {word: row for row, word in enumerate(self.words)}

    def __len__(self) -> int:
        return len(self._contents.vocabulary)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.words)

    def __contains__(self, word: object) -> bool:
        return _is_word(word) and _plain(word) in self.word_to_index

    def __getitem__(self, words: Any) -> Tensor:
        """A copy of a word's vector, or a matrix for several words. With subwords, any word."""
        if _is_word(words):
            return self[[words]][0]
        words = list(words)
        rows = torch.tensor([self._row(word) for word in words], dtype=torch.long)
        if self._contents.subwords is None:
            return self._matrix[rows]
        is_known = rows >= 0
        vectors = torch.empty(len(words), self._contents.w_in.shape[1])
        vectors[is_known] = self._composed_rows(rows[is_known])
        unknown = [word.encode(errors="surrogatepass") for word in words if word not in self]
        vectors[~is_known] = self._contents.compose(binary_array(unknown))
        return vectors

    def most_similar(
        self,
        positive: Any = None,
        negative: Any = None,
        topn: int = 10,
        *,
        restrict_vocab: int | None = None,
    ) -> list[tuple[Any, float]]:
        """The words nearest by cosine to the sum of `positive` less `negative`.

        Each is a word, a vector, or a list of words, vectors and (word, weight) pairs.
        `restrict_vocab` limits the answers to that many of the most frequent words.
        """
        if not isinstance(topn, numbers.Integral) or topn < 0:
            raise HogBatchError(f"topn must be a whole number from 0 up, not {topn!r}.")
        if restrict_vocab is not None and restrict_vocab < 1:
            raise HogBatchError(f"restrict_vocab must be 1 or more, not {restrict_vocab}.")
        if isinstance(negative, int) and isinstance(self.words[0], str):
            raise HogBatchError(f"The second argument is `negative`. Write topn={negative}.")
        terms = [*self._terms(positive, 1), *self._terms(negative, -1)]
        if not terms:
            raise HogBatchError("most_similar needs a word or a vector.")
        query = unit(torch.stack([vector for vector, _ in terms]).sum(0))
        matrix = self._first_vectors(restrict_vocab)
        # Norms are not kept, because the user may change `vectors` in place.
        scores = matrix @ query / torch.linalg.vector_norm(matrix, dim=1).clamp(min=1e-30)
        asked = {row for _, row in terms}
        best = scores.topk(min(topn + len(asked), len(scores)))
        found = zip(best.indices.tolist(), best.values.tolist(), strict=True)
        return [(self.words[row], score) for row, score in found if row not in asked][:topn]

    def analogy(
        self, a: Any, b: Any, c: Any, topn: int = 10, *, restrict_vocab: int | None = None
    ) -> list[tuple[Any, float]]:
        """`a` is to `b` as `c` is to what?"""
        return self.most_similar([b, c], [a], topn, restrict_vocab=restrict_vocab)

    def similarity(self, w1: Any, w2: Any) -> float:
        """The cosine of two words."""
        return float(unit(self[w1]) @ unit(self[w2]))

    def doesnt_match(self, words: Iterable[Any]) -> Any:
        """The word farthest from the mean of all. Unknown words are left out, with a warning."""
        words = words.split() if isinstance(words, str) else list(words)
        if not words:
            raise HogBatchError("doesnt_match needs some words.")
        known = [word for word in words if self._has_vector(word)] or words
        vectors = unit(self[known])
        if unknown := [word for word in words if not self._has_vector(word)]:
            log.warning(f"Left out, as they are not in the vocabulary: {unknown}")
        return min(zip((vectors @ vectors.mean(0)).tolist(), known, strict=True))[1]

    @property
    def _matrix(self) -> Tensor:
        return self._contents.w_in.detach() if self._contents.subwords is None else self._composed

    @functools.cached_property
    def _composed(self) -> Tensor:
        """Made on first need, since a mapped file may be larger than the memory."""
        return self._contents.vectors()

    def _composed_rows(self, rows: Tensor) -> Tensor:
        if "_composed" in vars(self):
            return self._composed[rows]
        tokens = self._contents.vocabulary.take(rows.numpy()).tokens
        return self._contents.compose(tokens, self._contents.w_in[rows])

    def _first_vectors(self, count: int | None) -> Tensor:
        is_part = count is not None and count < len(self) and "_composed" not in vars(self)
        return self._contents.vectors(count).detach() if is_part else self._matrix[:count]

    def _has_vector(self, word: Any) -> bool:
        has_subwords = self._contents.subwords is not None
        return word in self or (has_subwords and isinstance(word, str) and word != "")

    def _terms(self, given: Any, sign: int) -> Iterator[tuple[Tensor, int | None]]:
        if given is None:
            return
        is_array = isinstance(given, Tensor | np.ndarray)
        is_vector = is_array and given.ndim == 1 and "float" in str(given.dtype)
        for item in [given] if is_vector or _is_word(given) else given:
            item, weight = item if isinstance(item, tuple) else (item, sign)
            if _is_word(item):
                if item not in self and not self[item].any():
                    log.warning(f"No n-gram of {item!r:.80} was trained, so its vector is zero.")
                yield weight * unit(self[item]), self._row(item)
                continue
            vector = torch.tensor(item.tolist() if hasattr(item, "tolist") else item).float()
            if vector.shape != self._matrix.shape[1:] or not vector.isfinite().all():
                raise HogBatchError(
                    f"A vector must be a tensor or array of {self._matrix.shape[1]} finite values, "
                    f"but this has shape {tuple(vector.shape)}."
                )
            yield weight * vector, None

    def _row(self, word: Any) -> int:
        """-1 for a word that only its subwords give a vector."""
        if self._has_vector(word):
            return self.word_to_index.get(_plain(word), -1)
        text = str(_plain(word))
        names = {str(known): known for known in self.words[:_WORDS_TO_SUGGEST_FROM]}
        cases = [name for name in (text.lower(), text.title(), text.upper()) if name in self]
        near = [names[name] for name in difflib.get_close_matches(text[:100], names, cutoff=0.7)]
        suggestions = ", ".join(map(repr, dict.fromkeys(cases + near)))
        hint = f" Did you mean {suggestions}?" if suggestions else ""
        raise UnknownWordError(f"{_plain(word)!r:.120} is not in the vocabulary.{hint}")
