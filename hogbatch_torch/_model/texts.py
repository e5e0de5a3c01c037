"""Whole texts: their tokens, and their mean vectors."""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

import numpy as np
from torch import Tensor

from .._config import DataConfig
from .._errors import HogBatchError
from .._files.separators import TOKEN_END, TOKEN_LIST_END
from .._vocabulary.arrays import as_tensor, words_from_tensors
from .._vocabulary.cleanup import clean
from .._vocabulary.passage import Passage
from .._vocabulary.row_lists import RowLists, offsets_of
from .arguments import described, is_collection, is_missing, is_word, listed, plain
from .lookups import Lookups
from .weighting import word_weights

_TEXTS_AT_ONCE = 1 << 14
# With subwords, each distinct token of these takes a vector of its own.
_CHARACTERS_AT_ONCE = 1 << 19
_CHARACTERS_PER_TOKEN = 6


def _text_or_tokens(text: Any, number: int) -> str | list[str]:
    if is_missing(text):
        return ""
    if is_collection(text) and not isinstance(text, Mapping):
        tokens = listed(text, "tokens")
        if set(map(type, tokens)) <= {str}:
            return tokens
        if all(map(is_word, tokens)):
            return [str(plain(token)) for token in tokens]
    raise HogBatchError(
        f"Text {number + 1:,} is {described(text)}. Give a string, or a list of tokens or of ids."
    )


def _passage_of(texts: list[Any]) -> tuple[Passage, list[int]]:
    """Texts of one kind, and the number of lines in each."""
    if isinstance(texts[0], str):
        data = "\n".join([*texts, ""]).encode(errors="surrogatepass")
        if data.count(b"\n") == len(texts) and b"\r" not in data:
            return Passage(data), [1] * len(texts)
        return Passage(data), [1 + text.count("\n") + text.count("\r") for text in texts]
    lines = (TOKEN_END.join(t.encode(errors="surrogatepass") for t in text) for text in texts)
    return Passage(TOKEN_LIST_END.join([*lines, b""]), "tokens"), [1] * len(texts)


def _batches(texts: list[Any], has_subwords: bool) -> Iterator[list[Any]]:
    """Runs of texts of one kind, small enough to work on in little memory."""
    for is_text, of_one_kind in itertools.groupby(texts, lambda text: isinstance(text, str)):
        while some := list(itertools.islice(of_one_kind, _TEXTS_AT_ONCE)):
            if not has_subwords:
                yield some
                continue
            ends = np.cumsum(list(map(len, some))) * (1 if is_text else _CHARACTERS_PER_TOKEN)
            cuts = np.flatnonzero(np.diff(ends // _CHARACTERS_AT_ONCE)) + 1
            for start, end in itertools.pairwise([0, *cuts.tolist(), len(some)]):
                yield some[start:end]


class Texts(Lookups):
    def tokenize(self, text: str | Iterable[str]) -> list[str]:
        """The tokens that training would have seen, known or not: after clean-up and phrases.

        A list is taken as split already.
        """
        checked = text if isinstance(text, str) else _text_or_tokens(text, 0)
        passage = self._as_in_training(_passage_of([checked])[0])
        if not passage.tokenized:
            return passage.data.decode(errors="surrogatepass").split()
        tokens = re.split(b"[%b%b]" % (TOKEN_END, TOKEN_LIST_END), passage.data)
        return [token.decode(errors="surrogatepass") for token in tokens if token]

    def encode(self, texts: Iterable[Any], weighting: Literal["mean", "sif"] = "mean") -> Tensor:
        """The mean vector of the tokens of each text, N x dim. One string gives one vector.

        A text is a string, which is tokenized as in training, or a list of tokens or ids. Unknown
        tokens are left out, unless the model has subwords. Where none is left, or the text is
        missing, the vector is zeros.

        With `weighting="sif"`, a token's vector is first multiplied by 0.001 / (0.001 + its share
        of the corpus), so that frequent words count less. That is better for comparing texts.
        """
        if isinstance(texts, str):
            return self.encode([texts], weighting)[0]
        if isinstance(texts, Mapping) or not is_collection(texts):
            raise HogBatchError(
                f"encode takes a list of texts or a table's column, not a {type(texts).__name__}."
            )
        checked = [
            text if isinstance(text, str) else _text_or_tokens(text, number)
            for number, text in enumerate(listed(texts, "texts"))
        ]
        vectors, done = np.empty((len(checked), self.dim), np.float32), 0
        weights = self._word_weights(str(weighting).lower())
        for some in _batches(checked, self._contents.subwords is not None):
            vectors[done : done + len(some)] = self._means_of_texts(some, weights).numpy()
            done += len(some)
        return self._hand_out(vectors)

    @functools.cached_property
    def _token_table(self) -> Any:
        return self._contents.vocabulary.lookup()

    @functools.cached_property
    def _word_weights(self) -> Any:
        """`word_weights` of this model, worked out and warned of once."""
        return functools.cache(functools.partial(word_weights, self._contents.vocabulary))

    def _as_in_training(self, passage: Passage) -> Passage:
        config, phrases = self._contents.config, self._contents.phrases
        passage = clean(passage, config.data if config else DataConfig())
        return passage if phrases is None else phrases.join(passage)

    def _means_of_texts(self, texts: list[Any], weights: Tensor | None) -> Tensor:
        passage, lines = _passage_of(texts)
        passage = self._as_in_training(passage)
        rows, line_lengths, *unknown = self._token_table.lines(
            as_tensor(passage.data), passage.tokenized
        )
        lists = RowLists(offsets_of(line_lengths)[offsets_of(lines)], rows)
        tokens = words_from_tensors(unknown[0], offsets_of(unknown[1]))
        if self._contents.subwords is None:
            return self._means(lists, rows[:0], tokens[:0], weights)
        return self._means(lists, (rows < 0).nonzero()[:, 0], tokens, weights)
