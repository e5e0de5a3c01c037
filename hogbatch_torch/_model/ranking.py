"""From scores to lists of the best words, within `among` and without `exclude`."""

import contextlib
import gc
import itertools
from collections.abc import Iterator, Set
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._console import log
from .._errors import HogBatchError
from .._native import ops
from .._vocabulary.row_lists import RowLists
from .arguments import is_word, listed, words_of
from .lookups import Lookups

Ranking = list[tuple[Any, float]]

# `ops._best_rows` works on 16 or 32 queries at once, however few there are.
FEWEST_FOR_A_BATCH = 4


@contextlib.contextmanager
def _without_collecting_garbage() -> Iterator[None]:
    """So many new tuples would make the collector walk all of torch's objects, again and again."""
    if was_enabled := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Ranker(Lookups):
    """The base of the queries that give the best words."""

    def _allowed(self, among: Any) -> np.ndarray | None:
        """Whether each word may be an answer. None stands for all."""
        if among is None:
            return None
        words = words_of(among, "`among`")
        rows, allowed = self._find(words), np.zeros(len(self), bool)
        allowed[rows[rows >= 0]] = True
        if words and not allowed.any():
            log.warning(f"Nothing in `among` is in the vocabulary, such as {words[0]!r:.60}.")
        return allowed

    def _excluded(self, exclude: Any, count: int) -> RowLists:
        """The rows to leave out of each of `count` answers."""
        if exclude is None or isinstance(exclude, Set):
            rows = torch.from_numpy(self._find(words_of(exclude, "`exclude`")))
            return RowLists(torch.arange(count + 1) * len(rows), rows.repeat(count))
        expected = f"`exclude` to have a collection for each of the {count:,} queries"
        collections = listed(exclude, expected)
        is_flat = set(map(type, collections)) != {list} and any(map(is_word, collections))
        if is_flat or len(collections) != count:
            raise HogBatchError(
                f"Expected {expected}. To leave the same words out of all answers, give a set."
            )
        return self._find_lists(collections, "`exclude`")[0]

    def _find_lists(self, collections: list[Any], what: str) -> tuple[RowLists, list[Any]]:
        """The rows of each collection's words, with -1 for an unknown one; and all the words."""
        is_plain = set(map(type, collections)) <= {list, tuple, set}
        words = list(itertools.chain.from_iterable(collections)) if is_plain else []
        if not is_plain or not set(map(type, words)) <= {str, int}:
            collections = [words_of(collection, what) for collection in collections]
            words = list(itertools.chain.from_iterable(collections))
        lengths = np.fromiter(map(len, collections), np.int64, len(collections))
        return RowLists.of_lengths(lengths, torch.from_numpy(self._find(words))), words

    def _best(
        self, scores: np.ndarray, topn: int, allowed: np.ndarray | None, excluded: list[int]
    ) -> Ranking:
        """Of one query's scores for the first words. Equal scores keep the words' order."""
        rows = None if allowed is None else np.flatnonzero(allowed[: len(scores)])
        candidates, count = scores if rows is None else scores[rows], topn + len(excluded)
        lowest = (
            np.partition(candidates, -count)[-count] if 0 < count < len(candidates) else -np.inf
        )
        places = np.flatnonzero(candidates >= lowest)
        places = places[np.argsort(-candidates[places], kind="stable")[:count]]
        best, left_out = places if rows is None else rows[places], set(excluded)
        found = zip(best.tolist(), scores[best].tolist(), strict=True)
        return [(self.words[row], score) for row, score in found if row not in left_out][:topn]

    def _best_for_each(
        self,
        queries: Tensor,
        matrix: Tensor,
        topn: int,
        allowed: np.ndarray | None,
        excluded: RowLists,
        *,
        scales: Tensor | None = None,
        biases: Tensor | None = None,
        softmax: bool = False,
    ) -> list[Ranking]:
        """cpp/model/best_rows.cpp says how the rows of `matrix` are scored."""
        mask = None if allowed is None else torch.from_numpy(allowed[: len(matrix)])
        if not (topn := min(topn, len(matrix) if mask is None else int(mask.sum()))):
            return [[] for _ in range(len(queries))]
        rows, scores = ops._best_rows(
            queries, matrix, scales, biases, mask, *excluded, topn, softmax
        )
        is_found = rows.numpy() >= 0
        words = self._word_array[rows.numpy()[is_found]].tolist()
        edges = [0, *is_found.sum(1).cumsum().tolist()]
        with _without_collecting_garbage():
            pairs = list(zip(words, scores.numpy()[is_found].tolist(), strict=True))
            return [pairs[start:end] for start, end in itertools.pairwise(edges)]
