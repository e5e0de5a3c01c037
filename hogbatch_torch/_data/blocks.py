"""The form in which all text reaches C++. See Note [Blocks] in cpp/text/split.h."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pyarrow as pa
import torch

from .._files.separators import TEXT, TOKENS, Separators


@dataclass(frozen=True)
class Block:
    data: bytes
    kind: Literal["text", "tokens", "integers"] = "text"

    @property
    def tokenized(self) -> bool:
        return self.kind != "text"

    @property
    def separators(self) -> Separators:
        return TOKENS if self.tokenized else TEXT

    def piece(self, index: int, count: int) -> "Block":
        """One of `count` pieces that make up the block, ended as a sentence."""
        size = len(self.data)
        start, stop = (
            self.separators.first_cut(self.data, size * edge // count) or size if edge else 0
            for edge in (index, index + 1)
        )
        return replace(self, data=self.data[start:stop] + self.separators.line_ends[0])


def as_tensor(data: bytes | pa.Buffer | np.ndarray) -> torch.Tensor:
    """A view for C++ to read."""
    array = data if isinstance(data, np.ndarray) else np.frombuffer(data, np.uint8)
    # DLPack, unlike from_numpy, takes read-only memory without a warning.
    return torch.from_dlpack(array) if array.size else torch.from_numpy(array.copy())


def words_to_tensors(words: pa.Array) -> tuple[torch.Tensor, torch.Tensor]:
    """The bytes of the words, and the offsets between them."""
    _, offsets, data = (words := words.cast(pa.large_binary())).buffers()
    edges = np.frombuffer(offsets, np.int64)[words.offset : words.offset + len(words) + 1]
    return as_tensor(data or b""), as_tensor(edges)


def words_from_tensors(data: torch.Tensor, offsets: torch.Tensor) -> pa.Array:
    buffers = [None, pa.py_buffer(offsets.numpy()), pa.py_buffer(data.numpy())]
    words = pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)
    words.validate(full=True)
    return words
