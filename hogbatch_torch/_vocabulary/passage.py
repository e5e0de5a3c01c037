"""The form in which all text reaches C++. See Note [Passages] in cpp/text/split.h."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

from .._files.separators import TEXT, TOKENS, Separators

Kind = Literal["text", "tokens", "integers"]


@dataclass(frozen=True)
class Passage:
    data: bytes
    kind: Kind = "text"

    @property
    def tokenized(self) -> bool:
        return self.kind != "text"

    @property
    def separators(self) -> Separators:
        return TOKENS if self.tokenized else TEXT

    def piece(self, index: int, count: int) -> "Passage":
        """One of `count` pieces that make up the passage, ended as a sentence."""
        size = len(self.data)
        start, stop = (
            self.separators.first_cut(self.data, size * edge // count) or size if edge else 0
            for edge in (index, index + 1)
        )
        return replace(self, data=self.data[start:stop] + self.separators.line_ends[0])


def joined(passages: Iterable[Passage]) -> Iterator[Passage]:
    """Each run of passages of one kind, as one."""
    for kind, alike in itertools.groupby(passages, lambda passage: passage.kind):
        yield Passage(b"".join(passage.data for passage in alike), kind)
