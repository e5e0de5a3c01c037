"""Whole texts: their tokens, and their mean vectors."""

import functools
import itertools
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._config import DataConfig
from .._errors import HogBatchError
from .._files.separators import TOKEN_END, TOKEN_LIST_END
from .._native import ops
from .._vocabulary.arrays import as_tensor, words_from_tensors
from .._vocabulary.cleanup import clean
from .._vocabulary.passage import Passage
from .lookups import Lookups, is_word, plain

_TEXTS_AT_ONCE = 1 << 14


def _listed(items: Any) -> list[Any]:
    for method in ("tolist", "to_pylist"):
        if hasattr(items, method):
            return getattr(items, method)()
    return list(items)


def _text_or_tokens(text: Any, number: int) -> str | list[str]:
    is_nan = isinstance(text, float) and math.isnan(text)
    if text is None or is_nan or type(text).__name__ == "NAType":
        return ""
    if isinstance(text, Iterable) and not isinstance(text, Mapping | bytes) and not is_word(text):
        tokens = _listed(text)
        if set(map(type, tokens)) <= {str}:
            return tokens
        if all(map(is_word, tokens)):
            return [str(plain(token)) for token in tokens]
    raise HogBatchError(
        f"Text {number + 1:,} is {text!r:.60}. Give a string, or a list of tokens or of ids."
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


def _offsets(lengths: Any) -> Tensor:
    return torch.from_numpy(np.append(0, np.cumsum(np.asarray(lengths), dtype=np.int64)))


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

    def encode(self, texts: Iterable[Any]) -> Tensor:
        """The mean vector of the tokens of each text, N x dim. One string gives one vector.

        A text is a string, which is tokenized as in training, or a list of tokens or ids. Unknown
        tokens are left out, unless the model has subwords. Where none is left, or the text is
        missing, the vector is zeros.
        """
        if isinstance(texts, str):
            return self.encode([texts])[0]
        is_table = isinstance(texts, Mapping) or {"columns", "column_names"} & set(dir(type(texts)))
        if is_table or not isinstance(texts, Iterable):
            raise HogBatchError(
                f"encode takes a list of texts or a table's column, not a {type(texts).__name__}."
            )
        checked = [
            text if isinstance(text, str) else _text_or_tokens(text, number)
            for number, text in enumerate(_listed(texts))
        ]
        vectors, done = np.empty((len(checked), self.dim), np.float32), 0
        for _, of_one_kind in itertools.groupby(checked, type):
            while some := list(itertools.islice(of_one_kind, _TEXTS_AT_ONCE)):
                self._write_means(some, torch.from_numpy(vectors[done : done + len(some)]))
                done += len(some)
        return self._hand_out(vectors)

    @functools.cached_property
    def _token_table(self) -> Any:
        return self._contents.vocabulary.lookup()

    def _as_in_training(self, passage: Passage) -> Passage:
        config, phrases = self._contents.config, self._contents.phrases
        passage = clean(passage, config.data if config else DataConfig())
        return passage if phrases is None else phrases.join(passage)

    def _write_means(self, texts: list[Any], means: Tensor) -> None:
        passage, lines = _passage_of(texts)
        passage = self._as_in_training(passage)
        rows, line_lengths, *unknown = self._token_table.lines(
            as_tensor(passage.data), passage.tokenized
        )
        offsets, is_known = _offsets(line_lengths)[_offsets(lines)], rows >= 0
        if self._has_all_vectors:
            sums = ops._sum_lists(self._first_vectors(), offsets, rows)
        else:  # composes only the words that are here
            used, places = rows.clamp(min=0).unique(return_inverse=True)
            vectors = torch.from_numpy(self._vectors_at(used.numpy()))
            sums = ops._sum_lists(vectors, offsets, places.int().masked_fill_(~is_known, -1))
        if self._contents.subwords is None:
            counts = _offsets(is_known)[offsets].diff()
        else:
            vectors = self._contents.compose(words_from_tensors(unknown[0], _offsets(unknown[1])))
            places = (~is_known).cumsum(0).sub_(1).int().masked_fill_(is_known, -1)
            sums, counts = sums.add_(ops._sum_lists(vectors, offsets, places)), offsets.diff()
        torch.div(sums, counts.clamp(min=1)[:, None], out=means)
