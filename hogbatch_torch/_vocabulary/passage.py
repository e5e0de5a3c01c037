"""The form in which all text reaches C++. See Note [Passages] in cpp/text/split.h."""

from dataclasses import dataclass, replace
from typing import Literal

from .._files.separators import TEXT, TOKENS, Separators


@dataclass(frozen=True)
class Passage:
    data: bytes
    kind: Literal["text", "tokens", "integers"] = "text"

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
