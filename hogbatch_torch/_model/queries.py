"""Neighbours and similarities. Names and answers are gensim's."""

import numbers
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._console import log
from .._errors import HogBatchError
from .._native import ops
from .lookups import Lookups, is_word

_SCORES_AT_ONCE = 1 << 24
_SHORTEST = 1e-30


def unit(vectors: Tensor) -> Tensor:
    return torch.nn.functional.normalize(vectors, dim=-1, eps=_SHORTEST)


def _direction(vector: np.ndarray) -> np.ndarray:
    wide = vector.astype(np.float64)
    return (wide / max(float(wide @ wide) ** 0.5, _SHORTEST)).astype(np.float32)


def _check_counts(topn: int, restrict_vocab: int | None) -> None:
    if not isinstance(topn, numbers.Integral) or topn < 0:
        raise HogBatchError(f"topn must be a whole number from 0 up, not {topn!r}.")
    if restrict_vocab is not None and restrict_vocab < 1:
        raise HogBatchError(f"restrict_vocab must be 1 or more, not {restrict_vocab}.")


class _Query(NamedTuple):
    direction: np.ndarray
    asked: set[int]
    """The rows of its words, which are no answers."""


class Queries(Lookups):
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
        _check_counts(topn, restrict_vocab)
        if isinstance(negative, int) and isinstance(self.words[0], str):
            raise HogBatchError(f"The second argument is `negative`. Write topn={negative}.")
        matrix, query = self._first_vectors(restrict_vocab), self._query(positive, negative)
        return self._best(ops._cosines(matrix, torch.from_numpy(query.direction)), query, topn)

    def most_similar_batch(
        self, words_or_vectors: Iterable[Any], topn: int = 10, *, restrict_vocab: int | None = None
    ) -> list[list[tuple[Any, float]]]:
        """`most_similar` for each word or vector, or each row of a matrix, in much less time."""
        _check_counts(topn, restrict_vocab)
        if is_word(words_or_vectors) or self._is_vector(words_or_vectors):
            raise HogBatchError("most_similar_batch takes a list. For one query, use most_similar.")
        matrix = self._first_vectors(restrict_vocab)
        queries = [self._query(item, None) for item in words_or_vectors]
        lengths = torch.linalg.vector_norm(matrix, dim=1).clamp(min=_SHORTEST)
        step, answers = max(1, _SCORES_AT_ONCE // max(1, len(matrix))), []
        for start in range(0, len(queries), step):
            some = queries[start : start + step]
            scores = torch.from_numpy(np.stack([query.direction for query in some])) @ matrix.T
            pairs = zip(scores.div_(lengths), some, strict=True)
            answers += [self._best(row, query, topn) for row, query in pairs]
        return answers

    def analogy(
        self, a: Any, b: Any, c: Any, topn: int = 10, *, restrict_vocab: int | None = None
    ) -> list[tuple[Any, float]]:
        """`a` is to `b` as `c` is to what?"""
        return self.most_similar([b, c], [a], topn, restrict_vocab=restrict_vocab)

    def similarity(self, w1: Any, w2: Any) -> float:
        """The cosine of two words. A list of words stands for the mean of their vectors."""
        groups = [self._look_up([words] if is_word(words) else words) for words in (w1, w2)]
        if not all(map(len, groups)):
            raise HogBatchError("similarity needs a word or more on each side.")
        first, second = (_direction(vectors.mean(0)) for vectors in groups)
        return float(first @ second)

    def doesnt_match(self, words: Iterable[Any]) -> Any:
        """The word farthest from the mean of all. Unknown words are left out, with a warning."""
        words = words.split() if isinstance(words, str) else list(words)
        if not words:
            raise HogBatchError("doesnt_match needs some words.")
        known = [word for word in words if self._has_vector(word)] or words
        vectors = unit(torch.from_numpy(self._look_up(known)))
        if unknown := [word for word in words if not self._has_vector(word)]:
            log.warning(f"Left out, as they are not in the vocabulary: {unknown}")
        return min(zip((vectors @ vectors.mean(0)).tolist(), known, strict=True))[1]

    def _best(self, cosines: Tensor, query: _Query, topn: int) -> list[tuple[Any, float]]:
        scores, count = cosines.numpy(), topn + len(query.asked)
        rows = (
            np.argpartition(-scores, count)[:count]
            if count < len(scores)
            else np.arange(len(scores))
        )
        rows = rows[np.lexsort((rows, -scores[rows]))]
        found = zip(rows.tolist(), scores[rows].tolist(), strict=True)
        return [(self.words[row], score) for row, score in found if row not in query.asked][:topn]

    def _query(self, positive: Any, negative: Any) -> _Query:
        terms = [*self._terms(positive, 1), *self._terms(negative, -1)]
        if not terms:
            raise HogBatchError("most_similar needs a word or a vector.")
        vectors, rows = zip(*terms, strict=True)
        return _Query(_direction(sum(vectors[1:], vectors[0])), set(rows))

    def _terms(self, given: Any, sign: int) -> Iterator[tuple[np.ndarray, int]]:
        """Each weighted vector, with the row of its word or -1."""
        if given is None:
            return
        is_one = is_word(given) or self._is_vector(given) or not isinstance(given, Iterable)
        for item in [given] if is_one else given:
            item, weight = item if isinstance(item, tuple) and len(item) == 2 else (item, sign)
            if not is_word(item):
                yield float(weight) * self._checked_vector(item), -1
                continue
            vector, row = self._look_up([item])[0], self._row(item)
            if row < 0 and not vector.any():
                log.warning(f"No n-gram of {item!r:.80} was trained, so its vector is zero.")
            yield float(weight) * _direction(vector), row

    def _is_vector(self, given: Any) -> bool:
        """Whole numbers are words to a model of ids."""
        if isinstance(given, Tensor | np.ndarray):
            given = given.tolist() if given.ndim == 1 else None
        if not isinstance(given, list | tuple) or not all(
            isinstance(x, numbers.Real) for x in given
        ):
            return False
        may_be_whole = len(given) == self.dim and not self._contents.vocabulary.integers
        return may_be_whole or not all(isinstance(x, numbers.Integral) for x in given)

    def _checked_vector(self, given: Any) -> np.ndarray:
        try:
            vector = np.array(given.tolist() if hasattr(given, "tolist") else given, np.float32)
        except (ValueError, TypeError):
            raise HogBatchError(f"Expected a word or a vector, but got {given!r:.80}.") from None
        if vector.shape != (self.dim,) or not np.isfinite(vector).all():
            raise HogBatchError(
                f"A vector must have {self.dim} finite values, but this has shape {vector.shape}."
            )
        return vector
